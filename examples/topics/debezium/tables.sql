-- The tables of the recipe. In each, no two live rows mean the same follow, block or like.

CREATE TABLE follows (
    follower_id bigint NOT NULL,
    followee_id bigint NOT NULL,
    created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (follower_id, followee_id)
);

CREATE TABLE blocks (
    id bigserial PRIMARY KEY,
    blocker_id bigint NOT NULL,
    blocked_id bigint NOT NULL,
    UNIQUE (blocker_id, blocked_id)
);

CREATE TABLE likes (
    id bigserial PRIMARY KEY,
    user_id bigint NOT NULL,
    target_type text NOT NULL,
    target_id bigint NOT NULL,
    -- Unlike now(), clock_timestamp() moves on within a transaction.
    created_at timestamp NOT NULL DEFAULT (clock_timestamp() AT TIME ZONE 'UTC'),
    deleted_at timestamp
);
CREATE UNIQUE INDEX ON likes (user_id, target_type, target_id) WHERE deleted_at IS NULL;

CREATE TABLE users (
    id bigint PRIMARY KEY,
    suspended_at timestamptz,
    discoverable boolean NOT NULL DEFAULT true
);

-- A repost is a row here too, so that posts and reposts share a topic, and thus a graph.
CREATE TABLE posts (
    id bigserial PRIMARY KEY,
    author_id bigint NOT NULL,
    kind text NOT NULL DEFAULT 'post',
    repost_of bigint,
    visibility text NOT NULL DEFAULT 'public',
    language text,
    hashtags text[],
    created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    deleted_at timestamptz,
    UNIQUE (author_id, repost_of),
    -- A repost is undone by deleting its row.
    CHECK (kind = 'post' AND repost_of IS NULL
        OR kind = 'repost' AND repost_of IS NOT NULL AND deleted_at IS NULL)
);

-- Send the whole old row with each delete and update.
ALTER TABLE follows REPLICA IDENTITY FULL;
ALTER TABLE blocks REPLICA IDENTITY FULL;
ALTER TABLE likes REPLICA IDENTITY FULL;
ALTER TABLE users REPLICA IDENTITY FULL;
ALTER TABLE posts REPLICA IDENTITY FULL;

-- A retraction cancels every like of that post up to the retracted row's created_at. So a row that
-- is restored or moved needs a later created_at, and created_at must never go back.
CREATE FUNCTION date_like() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.created_at := greatest(NEW.created_at, OLD.created_at);
    IF NEW.deleted_at IS NULL AND (
        OLD.deleted_at IS NOT NULL
        OR (NEW.user_id, NEW.target_type, NEW.target_id)
            <> (OLD.user_id, OLD.target_type, OLD.target_id)
    ) THEN
        NEW.created_at := greatest(
            clock_timestamp() AT TIME ZONE 'UTC', NEW.created_at + interval '1 millisecond'
        );
    END IF;
    RETURN NEW;
END $$;
CREATE TRIGGER date_like BEFORE UPDATE ON likes FOR EACH ROW EXECUTE FUNCTION date_like();
