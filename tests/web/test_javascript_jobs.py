from tests.web.test_javascript import needs_node, printed, start_node

SCRIPT = """
const client = await peerd.connect({ reconnect: true });
const job = ["job", peerd.any()];
await client.out(["job", "plain"]);
await client.out(["job", "urgent"], { priority: 1 });
await client.out(["job", "later"], { delay: 60 });
await client.out(["job", "away"], { group: "nobody", reply: true });
await (await client.lease(job, 30)).release({ dead: true, error: { code: 7 } });
const { jobs, hosts, missed, ...counts } = await client.jobs(job, { state: "dead" });
const { tuple } = await client.reclaim({ group: "nobody" }, job);
const changed = [(await client.retryJobs(job)).count, (await client.cancelJobs(job)).count];
console.log(JSON.stringify([counts, jobs[0].tuple, jobs[0].failure.error, tuple, changed]));
await client.close();
"""


@needs_node
def test_jobs_are_handed_over_failed_counted_retried_and_cancelled(host):
    counts, *rest = printed(start_node(host.socket, SCRIPT))
    assert [counts[state] for state in ("waiting", "delayed", "outbox", "running", "dead")] == [1, 1, 1, 0, 1]
    assert rest == [["job", "urgent"], {"code": 7}, ["job", "away"], [1, 3]]
