use super::*;
use stage_core::Status;

/// As version 1 stores a log of `one`, `two`, `three` and `four`, with `two` and `four` unfinished.
const VERSION_1: &str = r#"{"stage_tail_checkpoint":1,"crc32":1903652273,"log":{"name":"app.log","since":0,"files":[{"id":7,"inode":{"number":1,"created":null},"fingerprint":{"length":19,"head":4162300063,"head_length":4,"tail":3613524638},"position":{"offset":4,"lines":1,"encoding":"bytes","cr_ends":false},"finished":[[5,14]],"retired":false}]}}"#;
const LOG: &str = "one\ntwo\nthree\nfour\n";

#[tokio::test(start_paused = true)]
async fn after_a_kill_only_unfinished_lines_come_again_under_the_same_id() {
    let dir = Dir::with(LOG);
    let running = dir.start().await;
    let mut lines = running.take().await;
    let id = lines[0].data.file_id();
    ack([lines.remove(2), lines.remove(0)]).await;
    tokio::time::sleep(SECOND * 2).await;
    drop(lines);
    dir.kill(running).await;

    let lines = dir.start().await.take().await;
    let places =
        lines.iter().map(|it| (it.data.file_id(), it.data.line().number(), it.data.offset()));
    assert_eq!(Vec::from_iter(places), [(id, 2, 4), (id, 4, 14)]);
}

#[tokio::test(start_paused = true)]
async fn a_checkpoint_of_version_1_opens() {
    let dir = Dir::with(LOG);
    dir.append_to("checkpoint", VERSION_1);
    let lines = dir.start().await.take().await;
    assert_eq!((lines[0].data.file_id(), lines[0].data.line().number()), (7, 2));
    assert_eq!(ack(lines).await, ["two", "four"]);
}

#[tokio::test(start_paused = true)]
async fn another_file_under_the_same_name_is_read_from_its_beginning_and_that_is_said() {
    // Writing it anew keeps the inode.
    for other in ["x\n", "one\ntwo\nthree\nFOUR\nfive\n", "ONE\ntwo\nthree\nfour\n"] {
        let dir = Dir::with(LOG);
        dir.run().await;
        dir.rewrite(other);
        let running = dir.start().await;
        assert_eq!(running.acked().await, Vec::from_iter(other.lines()));
        assert!(running.last_error().contains("is not the file that the checkpoint has"));
        assert_eq!(running.stage.stats().status, Status::Running);
    }
}

#[tokio::test(start_paused = true)]
async fn the_checkpoint_of_another_log_is_refused_unless_that_was_renamed() {
    let dir = Dir::with(LOG);
    dir.run().await;
    dir.append_to("other.log", "x\n");
    let (saved, tail) =
        (dir.checkpoint(), |log| stage_producers::tail(dir.path(log), dir.path("checkpoint")));
    assert!(refusal(tail("other.log")).await.contains("belongs to \"app.log\""));
    assert_eq!(dir.checkpoint(), saved);
    dir.append("five\n");
    dir.rename("app.log", "renamed.log");
    assert_eq!(Running::start(tail("renamed.log")).await.acked().await, ["five"]);
}

#[tokio::test(start_paused = true)]
async fn one_producer_at_a_time_has_a_checkpoint() {
    let dir = Dir::with(LOG);
    let _first = dir.start().await;
    assert!(refusal(dir.tail()).await.contains("another producer is using it"));
}

#[tokio::test(start_paused = true)]
async fn a_checkpoint_that_cannot_be_written_is_named_and_holds_back_only_a_new_file() {
    let dir = Dir::with("");
    dir.append("a\n");
    let running = dir.start().await;
    fs::create_dir(dir.path("checkpoint.new")).unwrap();
    assert_eq!(running.acked().await, ["a"]);
    tokio::time::sleep(SECOND * 2).await;
    assert!(running.last_error().contains("cannot write the checkpoint"));
    dir.append("b\n");
    assert_eq!(running.acked().await, ["b"]);
    dir.rename("app.log", "app.log.1");
    dir.append("c\n");
    assert!(running.after(SECOND * 2).await.is_empty());
    fs::remove_dir(dir.path("checkpoint.new")).unwrap();
    assert_eq!(running.acked().await, ["c"]);
    assert_eq!(running.stage.stats().status, Status::Running);
}

#[tokio::test(start_paused = true)]
async fn what_is_no_checkpoint_of_this_release_is_refused_and_left_as_it_is() {
    let newer = VERSION_1.replace("checkpoint\":1", "checkpoint\":2");
    let deep = "[".repeat(100_000);
    for (content, cause) in [
        (&*newer, "version 2"),
        ("", "damaged"),
        (LOG, "damaged"),
        ("{}", "no version"),
        (&deep, "damaged"),
    ] {
        let dir = Dir::with(LOG);
        dir.append_to("checkpoint", content);
        let error = refusal(dir.tail()).await;
        assert!(error.contains(cause) && error.contains("checkpoint"), "{error}");
        assert_eq!(dir.checkpoint(), content.as_bytes());
    }
}

/// A checkpoint with a random fault is refused, or else gives each unfinished line.
#[tokio::test(start_paused = true)]
async fn no_damage_to_a_checkpoint_skips_a_line() {
    let mut refused = 0;
    for seed in 0..600 {
        let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), Vec::from(VERSION_1));
        let at = random.usize(..bytes.len());
        match random.u8(..5) {
            0 => bytes.truncate(at),
            1 => bytes[at] ^= 1 << random.u8(..8),
            2 => _ = bytes.remove(at),
            3 => bytes.insert(at, *random.choice(b"0 9-,\"\n\0").unwrap()),
            _ => {
                let digits =
                    Vec::from_iter((0..bytes.len()).filter(|&it| bytes[it].is_ascii_digit()));
                bytes[random.choice(digits).unwrap()] = random.u8(b'0'..=b'9');
            }
        }
        let dir = Dir::with(LOG);
        dir.append_to("checkpoint", &bytes);
        match stage_core::producer(dir.tail()).start().await {
            Ok(stage) => {
                stage.shutdown().await.unwrap();
                assert_eq!(dir.run().await, ["two", "four"], "seed {seed}");
            }
            Err(error) => {
                assert!(error.to_string().contains("cannot use the checkpoint"), "seed {seed}");
                assert_eq!(dir.checkpoint(), bytes, "seed {seed}");
                refused += 1;
            }
        }
    }
    assert!((400..600).contains(&refused), "{refused}");
}
