use super::*;
use std::io::{Seek, SeekFrom};

#[tokio::test(start_paused = true)]
async fn a_renamed_file_is_read_for_as_long_as_its_writer_keeps_to_it() {
    let dir = Dir::with("a\n");
    let running = dir.start().await;
    assert_eq!(running.acked().await, ["a"]);
    dir.rename("app.log", "any name");
    dir.append("");
    assert!(running.after(SECOND * 60).await.is_empty());
    dir.append_to("any name", "late\n");
    dir.append("new\n");
    assert_eq!(running.acked().await, ["late", "new"]);
    dir.append_to("any name", "later\ncut o");
    assert_eq!(running.acked().await, ["later"]);
    let cut = running.after(SECOND * 6).await;
    assert!(!cut[0].data.has_ending());
    assert_eq!(ack(cut).await, ["cut o"]);
    dir.append_to("any name", "after it was closed\n");
    assert_eq!(
        (running.acked().await, running.last_error()),
        (vec!["after it was closed".into()], "".into())
    );
    running.stop().await;
    assert!(dir.run().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn rotations_during_a_stop_are_read_in_order_and_older_ones_are_not() {
    for names in [
        ["app.log.3", "app.log.2", "app.log.1"],
        ["app.log-20260101", "app.log-20260102", "app.log-20260103"],
        ["app.3.log", "app.2.log", "app.1.log"],
        ["app-2026-01-01.log", "app-2026-01-02.log", "app-2026-01-03.log"],
    ] {
        let dir = Dir::with("a\n");
        dir.append_to(names[0], "from before the first start\n");
        assert_eq!(dir.run().await, ["a"]);
        dir.append("b\n");
        dir.rename("app.log", names[1]);
        dir.append_to(names[2], "c\n");
        dir.append("d\n");
        for other in ["app-2.log", "app.log.bak", "app.log.4.gz", "other.log.1"] {
            dir.append_to(other, "foreign\n");
        }
        assert_eq!(dir.run().await, ["b", "c", "d"], "{names:?}");
        assert!(dir.run().await.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_truncation_is_noticed_even_if_the_file_has_grown_again_behind_the_same_header() {
    let header = "header ".repeat(500);
    for new in ["", "x\n", "more than there was before\n"] {
        let dir = Dir::with(format!("{header}\nold\n"));
        let running = dir.start().await;
        let old = running.take().await;
        dir.rewrite(&format!("{header}\n{new}"));
        let lines = running.take().await;
        assert_ne!(lines[0].data.file_id(), old[0].data.file_id());
        assert_eq!(ack(lines).await[1..], Vec::from_iter(new.lines()));
        assert!(running.last_error().contains("truncated"), "{}", running.last_error());
    }
}

#[tokio::test(start_paused = true)]
async fn the_copy_of_a_truncated_file_gives_its_unread_lines_and_no_others() {
    let dir = Dir::with("a\n");
    let running = dir.start().await;
    assert_eq!(running.acked().await, ["a"]);
    dir.append("unread\n");
    dir.copy("app.log", "app.log.1");
    dir.rewrite("b\n");
    assert_eq!(running.acked().await, ["unread", "b"]);

    dir.rename("app.log.1", "app.log.2");
    dir.copy("app.log", "app.log.1");
    dir.append("not in the copy\n");
    assert_eq!(running.acked().await, ["not in the copy"]);
    dir.rewrite("c\n");
    assert_eq!((running.acked().await, running.last_error()), (vec!["c".into()], "".into()));
    running.stop().await;

    dir.copy("app.log", "app.log.0");
    assert!(dir.run().await.is_empty(), "a start between the copy and the truncation");
}

#[tokio::test(start_paused = true)]
async fn the_zeros_that_a_writer_leaves_after_a_truncation_are_no_part_of_a_line() {
    let dir = Dir::with("a\n");
    let running = Running::start(dir.tail().max_length(100)).await;
    assert_eq!(running.acked().await, ["a"]);
    let mut writer = File::options().write(true).open(dir.path("app.log")).unwrap();
    writer.seek(SeekFrom::Start(200_000)).unwrap();
    for line in ["b", "c"] {
        dir.rewrite("");
        writeln!(writer, "{line}").unwrap();
        assert_eq!(running.acked().await, [line]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_deleted_file_is_read_to_its_end_and_then_closed() {
    for old in ["", "a\n"] {
        let dir = Dir::with(old);
        let running = dir.start().await;
        assert_eq!(running.acked().await, Vec::from_iter(old.lines()));
        dir.append("b\ncut o");
        fs::remove_file(dir.path("app.log")).unwrap();
        assert_eq!(ack(running.after(SECOND * 6).await).await, ["b", "cut o"]);
        dir.append("c\n");
        assert_eq!(running.acked().await, ["c"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_that_is_replaced_by_a_longer_copy_goes_on() {
    let dir = Dir::with("a\n");
    let running = dir.start().await;
    assert_eq!(running.acked().await, ["a"]);
    dir.append_to("draft", "a\nb\n");
    dir.rename("draft", "app.log");
    assert_eq!(running.acked().await, ["b"]);
}

#[cfg(unix)]
#[tokio::test(start_paused = true)]
async fn a_link_is_followed_to_each_new_target() {
    let dir = Dir(tempfile::tempdir().unwrap());
    fs::create_dir(dir.path("real")).unwrap();
    let point_to = |target: &str| {
        dir.append_to(target, format!("first of {target}\n"));
        std::os::unix::fs::symlink(target, dir.path("draft")).unwrap();
        dir.rename("draft", "app.log");
    };
    point_to("real/a");
    assert_eq!(dir.run().await, ["first of real/a"]);
    dir.append("last\n");
    point_to("real/b");
    let running = dir.start().await;
    assert_eq!(running.acked().await, ["last", "first of real/b"]);
    point_to("app.log.7");
    assert_eq!(running.acked().await, ["first of app.log.7"]);
    point_to("real/c");
    assert_eq!(running.acked().await, ["first of real/c"]);
    running.stop().await;
    dir.append("last\n");
    dir.rename("real/c", "real/c.1");
    assert_eq!(dir.run().await, ["last"], "while the link leads nowhere");
}

#[tokio::test(start_paused = true)]
async fn files_with_the_same_lines_are_each_read() {
    let dir = Dir::with("same\n");
    let running = dir.start().await;
    for wait in [0, 0, 0, 10, 10, 10] {
        assert_eq!(ack(running.after(SECOND * wait + SECOND / 2).await).await, ["same"]);
        dir.rename("app.log", "app.log.1");
        dir.append("same\n");
    }
    assert_eq!(running.acked().await, ["same"]);
    running.stop().await;
    for name in ["app.log.3", "app.log.2"] {
        dir.rename("app.log", name);
        dir.append("same\n");
    }
    assert_eq!(dir.run().await, ["same"; 2]);
}

#[tokio::test(start_paused = true)]
async fn copies_over_the_same_name_repeat_nothing_also_after_an_empty_one() {
    let dir = Dir::with("");
    let running = dir.start().await;
    for text in ["", "a\n", "", "b\n", "c\n"] {
        dir.append(text);
        assert_eq!(ack(running.after(SECOND * 10).await).await, Vec::from_iter(text.lines()));
        dir.copy("app.log", "app.log.1");
        dir.rewrite("");
        assert!(running.after(SECOND * 10).await.is_empty());
    }
    assert_eq!(running.last_error(), "");
}

#[tokio::test(start_paused = true)]
async fn a_hard_link_is_no_second_file() {
    let dir = Dir::with("a\n");
    fs::hard_link(dir.path("app.log"), dir.path("app.log.20260217")).unwrap();
    assert_eq!(dir.run().await, ["a"]);
    dir.append("b\n");
    assert_eq!(dir.run().await, ["b"]);
}

#[tokio::test(start_paused = true)]
async fn a_file_that_was_out_of_sight_is_known_when_it_comes_back() {
    let dir = Dir::with("a\n");
    assert_eq!(dir.run().await, ["a"]);
    dir.append("b\n");
    fs::create_dir(dir.path("away")).unwrap();
    dir.rename("app.log", "away/log");
    assert!(dir.run().await.is_empty());
    dir.rename("away/log", "app.log");
    assert_eq!(dir.run().await, ["b"]);
}

#[tokio::test(start_paused = true)]
async fn a_truncation_ahead_of_the_reader_gives_no_part_of_a_line() {
    let dir = Dir::with("a whole line\n".repeat(100_000));
    let stage = stage_core::producer(dir.tail()).start().await.unwrap();
    tokio::time::sleep(SECOND).await;
    dir.rewrite("");
    let running = Running::subscribe(stage);
    let lines = running.acked().await;
    assert!(!lines.is_empty() && lines.iter().all(|it| it == "a whole line"));
    assert!(running.last_error().contains(&format!("after line {}", lines.len())));
}

#[tokio::test(start_paused = true)]
async fn a_copy_is_found_even_if_the_truncated_file_begins_as_it_did() {
    let dir = Dir::with("header\n");
    let running = dir.start().await;
    assert_eq!(running.acked().await, ["header"]);
    dir.append("a\n");
    dir.copy("app.log", "app.log.1");
    dir.rewrite("header\nb\n");
    assert_eq!(running.acked().await, ["header", "a", "b"]);

    let dir = Dir::with("");
    let running = dir.start().await;
    assert!(running.take().await.is_empty());
    dir.append("a\n");
    dir.copy("app.log", "app.log.1");
    dir.rewrite("");
    assert_eq!(ack(running.after(SECOND * 6).await).await, ["a"]);
}

/// Enough lines for their content to tell a file.
fn lines(name: &str) -> String {
    (0..200).map(|number| format!("{name} {number}\n")).collect()
}

#[tokio::test(start_paused = true)]
async fn a_backup_with_the_name_of_a_rotation_repeats_nothing() {
    for (is_truncated, is_stopped) in [(false, false), (false, true), (true, false), (true, true)] {
        let dir = Dir::with(lines("a"));
        let mut running = Some(dir.start().await);
        assert_eq!(running.as_ref().unwrap().acked().await.len(), 200);
        if let Some(running) = running.take_if(|_| is_stopped) {
            running.stop().await;
        }
        dir.copy("app.log", "app.log-20260217");
        dir.append(lines("b"));
        if is_truncated {
            dir.copy("app.log", "app.log.1");
        } else {
            dir.rename("app.log", "app.log.1");
        }
        dir.rewrite("c\n");
        let running = if let Some(running) = running { running } else { dir.start().await };
        let expected = lines("b") + "c";
        assert_eq!(running.acked().await.join("\n"), expected, "{is_truncated} {is_stopped}");
        assert!(running.after(SECOND * 6).await.is_empty());
        running.stop().await;

        dir.copy("app.log.1", "unpacked");
        dir.rename("unpacked", "app.log.1");
        assert!(dir.run().await.is_empty(), "{is_truncated} {is_stopped}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_rotation_that_is_compressed_with_lines_unread_is_named() {
    let gzip = |length: u32| [&b"\x1f\x8b..."[..], &length.to_le_bytes()].concat();
    for (name, content, is_named) in [
        ("app.log.1.gz", gzip(7), true),
        ("app.log-20260217.zst", b"any".into(), true),
        ("app.log.1.gz", gzip(2), false),
        ("app.log.1.gz", gzip(0), false),
        ("other.log.1.gz", gzip(7), false),
    ] {
        let dir = Dir::with("a\n");
        assert_eq!(dir.run().await, ["a"]);
        dir.append_to(name, content);
        let later = std::time::SystemTime::now() + SECOND * 60;
        File::options().write(true).open(dir.path(name)).unwrap().set_modified(later).unwrap();
        let running = dir.start().await;
        assert!(running.take().await.is_empty());
        assert_eq!(running.last_error().contains(name), is_named, "{name}");
    }
}

#[cfg(unix)]
#[tokio::test(start_paused = true)]
async fn the_dated_targets_of_a_link_are_its_rotations() {
    for pattern in ["web1-2026021#.log", "web1.log.2026-02-1#"] {
        let (dir, day) = (Dir(tempfile::tempdir().unwrap()), |day: &str| pattern.replace('#', day));
        let point_to = |target: &str| {
            dir.append_to(&day(target), format!("{target}\n"));
            std::os::unix::fs::symlink(day(target), dir.path("draft")).unwrap();
            dir.rename("draft", "app.log");
        };
        point_to("7");
        assert_eq!(dir.run().await, ["7"]);
        dir.append_to(&day("8").replace("web1", "web2"), "foreign\n");
        point_to("8");
        point_to("9");
        assert_eq!(dir.run().await, ["8", "9"], "{pattern}");
    }
}
