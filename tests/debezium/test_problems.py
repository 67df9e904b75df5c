"""Where answers cannot equal SQL's, `status` says why."""

from tests.debezium.stack import FLATTEN, FLATTENED, WHOLE, Stack
from tests.support import eventually

ROWS = """
    INSERT INTO follows VALUES (1, 2);
    INSERT INTO blocks (blocker_id, blocked_id) VALUES (1, 3);
    INSERT INTO likes (user_id, target_type, target_id) VALUES (2, 'post', 7);
"""


def test_a_lost_slot_and_a_truncate_show_until_the_next_build(tmp_path, kafka):
    with Stack(tmp_path, kafka, sql=ROWS) as stack:
        stack.sql("INSERT INTO follows VALUES (2, 3)")
        stack.assert_equals_sql()
        stack.assert_healthy()

        stack.sql("TRUNCATE follows; INSERT INTO follows VALUES (3, 1)")
        stack.wait_for_problem("TRUNCATE emptied follows")
        stack.build()
        eventually(lambda: not stack.problems())
        stack.assert_equals_sql()

        stack.debezium.stop()
        stack.sql("""
            SELECT pg_drop_replication_slot('recservice');
            INSERT INTO follows VALUES (1, 1017);
            UPDATE blocks SET blocked_id = 2;
        """)
        stack.debezium.start()
        stack.wait_for_problem("snapshot of follows", "snapshot of blocks", "replication slot")
        stack.build()
        eventually(lambda: not stack.problems())
        stack.assert_equals_sql()


def test_the_default_replica_identity_is_named(tmp_path, kafka):
    default = "".join(f"ALTER TABLE {t} REPLICA IDENTITY DEFAULT;" for t in ("blocks", "likes"))
    with Stack(tmp_path, kafka, sql=ROWS + default) as stack:
        stack.sql("DELETE FROM blocks; DELETE FROM likes")
        stack.wait_for_problem("TABLE blocks REPLICA IDENTITY", "TABLE likes REPLICA IDENTITY")


def test_columns_that_need_a_schema_name_the_connectors_settings(tmp_path, kafka):
    types = """
        ALTER TABLE follows ALTER followee_id TYPE numeric(20, 0);
        ALTER TABLE likes ALTER created_at TYPE date;
    """
    defaults = {"decimal.handling.mode": None, "time.precision.mode": None}
    with Stack(tmp_path, kafka, connector=defaults, sql=types) as stack:
        stack.sql(ROWS)
        stack.wait_for_problem("decimal.handling.mode", "time.precision.mode")
        assert stack.answers(stack.client) == {("blocks", "1", "3"), ("blocks", "3", "1")}


def test_a_date_is_read_with_the_shipped_connector(tmp_path, kafka):
    with Stack(tmp_path, kafka, sql="ALTER TABLE likes ALTER created_at TYPE date;") as stack:
        stack.sql(ROWS)
        stack.assert_equals_sql()
        stack.assert_healthy()


def test_flattened_records_under_the_mapping_for_whole_ones(tmp_path, kafka):
    with Stack(tmp_path, kafka, WHOLE, FLATTEN) as stack:
        stack.sql(ROWS)
        stack.wait_for_problem("ExtractNewRecordState has flattened")


def test_flattened_records_whose_deletes_are_tombstones(tmp_path, kafka):
    connector = FLATTEN | {"transforms.unwrap.delete.tombstone.handling.mode": None}
    with Stack(tmp_path, kafka, FLATTENED, connector) as stack:
        stack.sql(ROWS)
        stack.wait_for_problem("delete.tombstone.handling.mode")
