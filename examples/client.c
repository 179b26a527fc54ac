/* A peerd client in C, with no library: it stores a reading, then waits for a command.
 *
 *   cc -o client examples/client.c && ./client "$XDG_RUNTIME_DIR/peerd/peerd.sock"
 *
 * Requests and replies are one JSON object a line. To put users' text in a request, or to pick a reply
 * apart, add a JSON library.
 */
#define _POSIX_C_SOURCE 200809L
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>

static void fail(const char *what, const char *why) {
    fprintf(stderr, "client: %s: %s\n", what, why);
    exit(1);
}

/* Sends a request that has no events, and prints its reply. */
static void ask(FILE *daemon, const char *request) {
    char *reply = NULL;
    size_t room = 0;
    if (dprintf(fileno(daemon), "%s\n", request) < 0 || getline(&reply, &room, daemon) < 0)
        fail("no reply", "the daemon closed the connection");
    /* A reply starts with its "id" and its "ok", before any tuple. */
    const char *ok = strstr(reply, "\"ok\":");
    if (!ok || ok[5 + strspn(ok + 5, " ")] != 't')
        fail("refused", reply);
    fputs(reply, stdout);
    fflush(stdout);
    free(reply);
}

int main(int argc, char **argv) {
    const char *path = argc > 1 ? argv[1] : getenv("PEERD_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (!path || strlen(path) >= sizeof address.sun_path)
        fail("usage", "client SOCKET, with a path of at most 100 bytes");
    strcpy(address.sun_path, path);
    signal(SIGPIPE, SIG_IGN);

    int fd = socket(AF_UNIX, SOCK_STREAM, 0);
    if (fd < 0 || connect(fd, (struct sockaddr *)&address, sizeof address) < 0)
        fail(path, "cannot connect; check that peerd is running, and that you may use its socket");
    FILE *daemon = fdopen(fd, "r");
    if (!daemon)
        fail(path, "out of memory");

    ask(daemon, "{\"op\": \"out\", \"tuple\": [\"temp\", \"cellar\", 11.5], \"ttl\": 300}");
    fputs("waiting; in another terminal, try: peerctl out door open\n", stderr);
    ask(daemon, "{\"op\": \"in\", \"pattern\": [\"door\", {\"$any\": \"str\"}], \"timeout\": 60}");
    return fclose(daemon) != 0;
}
