"""Does everyday work on two daemons, with whichever version of the client runs it.

Its arguments are their sockets. For each line of input, the name of some work and a count, it prints the CPU
seconds that it took.
"""

import sys
import threading
import time

import peerd

TEXT, PAYLOAD, BATCH = "x" * 32, bytes(64 * 1024), 200
a, b = (peerd.connect(socket) for socket in sys.argv[1:])


def local(count, **options):
    for _ in range(count):
        a.out("job", 12345, TEXT, **options)
        a.take("job", int, str)


def pipelined(count, taker=a, value=TEXT, batch=BATCH, **options):
    for _ in range(count // batch):
        with a.pipeline() as pipe:
            for number in range(batch):
                pipe.out("job", number, value, **options)
        with taker.pipeline() as pipe:
            for _ in range(batch):
                pipe.take("job", int, type(value))


def read(count, name):
    for _ in range(count):
        a.read(name, peerd.ANY, host="b")


def meet(count):
    def take_part(agent):
        for _ in range(count):
            agent.sync(peerd.Offer("g"))

    other = threading.Thread(target=take_part, args=(second,))
    other.start()
    take_part(first)
    other.join()


WORK = {
    "memory": lambda count: local(count, keep="memory"),
    "disk": local,
    "pipelined": pipelined,
    "rd": lambda count: read(count, "note"),
    "rd-64k": lambda count: read(count, "payload"),
    "move": lambda count: pipelined(count, b, host="b"),
    "move-64k": lambda count: pipelined(count, b, PAYLOAD, 20, host="b", keep="memory"),
    "move-64k-disk": lambda count: pipelined(count, b, PAYLOAD, 20, host="b"),
    "event": meet,
}

b.out("note", TEXT)
b.out("payload", PAYLOAD)
first, second = a.agent("first"), b.agent("second")
advert = threading.Thread(target=first.advertise, args=("g",))
advert.start()
second.participate("g")
advert.join()
for line in sys.stdin:
    name, count = line.split()
    began = time.process_time()
    WORK[name](int(count))
    print(time.process_time() - began, flush=True)
