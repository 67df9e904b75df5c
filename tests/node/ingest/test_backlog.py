import threading

from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.node.ingest.backlog import Backlog, GraphAtPosition
from tests.oracle import Happened
from tests.support import columns_of


def test_a_full_backlog_holds_the_reader_back_and_drops_nothing():
    view, events = (
        RealtimeGraph(Retention(), GraphState({})).view,
        columns_of([Happened("a", "x")] * 10_000),
    )
    backlog, put = Backlog(threading.Event()), []

    def read():
        for number in range(1, 51):
            backlog.put("g", events, GraphAtPosition(view, {}, number), None)
            put.append(number)
            backlog.wait_for_room()

    reader = threading.Thread(target=read)
    reader.start()
    reader.join(0.5)
    assert len(put) <= 20
    taken = [backlog.take(30)]
    while taken[-1].after.end != 50:
        taken.append(backlog.take(30))
    reader.join()
    assert sum(batch.size for batch in taken) == 500_000
    assert max(batch.size for batch in taken) == 20_000
