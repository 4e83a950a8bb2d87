use crate::fixtures::*;
use rusqlite::Connection;
use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    ops::Range,
    path::Path,
};

/// Every seventh is an error, and every fiftieth is malformed.
fn append(dir: &Path, numbers: Range<usize>) {
    let line = |n: usize| match (n % 50, if n.is_multiple_of(7) { 500 } else { 200 }) {
        (49, _) => format!("malformed {n}\n"),
        (_, status) => {
            format!(
                "192.0.2.1 - - [01/Mar/2026:10:00:00 +0000] \"GET /{n} HTTP/1.1\" {status} {n}\n"
            )
        }
    };
    let mut log = File::options().append(true).create(true).open(dir.join("log")).unwrap();
    log.write_all(String::from_iter(numbers.map(line)).as_bytes()).unwrap();
}

fn column(dir: &Path, column: &str) -> Vec<usize> {
    let read = || -> rusqlite::Result<Vec<usize>> {
        let db = Connection::open(dir.join("ingest.db"))?;
        let sql =
            format!("SELECT {column} FROM (SELECT * FROM hits UNION ALL SELECT * FROM errors)");
        db.prepare(&sql)?.query_map([], |row| Ok(row.get::<_, i64>(0)? as usize))?.collect()
    };
    if dir.join("ingest.db").exists() { read().unwrap_or_default() } else { Vec::new() }
}

/// The numbers of the lines in both tables and among the rejects, sorted.
fn stored(dir: &Path) -> Vec<usize> {
    let rejects = fs::read_to_string(dir.join("rejects.txt")).unwrap_or_default();
    let rejected = rejects.lines().flat_map(|it| it.split_once("\tmalformed ")?.1.parse().ok());
    let mut all = Vec::from_iter(rejected.chain(column(dir, "bytes")));
    all.sort();
    all
}

fn follow(dir: &Path) -> Running {
    Running::start(&mut example("ingest", dir, &["--follow", "log"]))
}

/// Stops it once it has this many lines, and gives its summary.
fn follow_until(dir: &Path, ingest: Running, count: usize) -> String {
    eventually("every line is stored", || {
        (0..count).all({
            let stored = stored(dir);
            move |it| stored.binary_search(&it).is_ok()
        })
    });
    ingest.signal("TERM");
    let summary = ingest.finish().unwrap();
    assert!(stored(dir).into_iter().eq(0..count), "a line is there twice");
    summary
}

#[test]
fn through_kills_and_rotations_every_line_is_there_exactly_once() {
    let dir = tempfile::tempdir().unwrap();
    let (dir, rotated) = (dir.path(), |round| dir.path().join(format!("log-2026010{round}")));
    for round in 0..6 {
        append(dir, round * 6_000..round * 6_000 + 3_000);
        let (before, ingest) = (stored(dir).len(), follow(dir));
        eventually("it has stored more", || stored(dir).len() > before);
        append(dir, round * 6_000 + 3_000..(round + 1) * 6_000);
        match round % 3 {
            0 => fs::rename(dir.join("log"), rotated(round)).unwrap(),
            1 => fs::copy(dir.join("log"), rotated(round))
                .and(fs::write(dir.join("log"), ""))
                .unwrap(),
            _ => {}
        }
        drop(ingest);
    }
    append(dir, 36_000..36_001);
    follow_until(dir, follow(dir), 36_001);
}

#[test]
fn lines_that_come_again_are_left_out_and_keep_their_numbers() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    append(dir, 0..1);
    follow_until(dir, follow(dir), 1);
    let mut paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let checkpoint = paths.find(|it| it.extension().is_some_and(|it| it == "checkpoint")).unwrap();
    let early = fs::read(&checkpoint).unwrap();
    append(dir, 1..100);
    follow_until(dir, follow(dir), 100);

    fs::write(checkpoint, early).unwrap();
    append(dir, 100..102);
    let summary = follow_until(dir, follow(dir), 102);
    assert!(summary.contains(" 2 hits") && summary.contains(" 0 rejected"), "{summary}");
    assert!(column(dir, "line - bytes").iter().all(|&it| it == 1));
}

/// The tables are those of commit 7203f1f.
#[test]
fn it_adds_to_a_database_of_the_first_format() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let columns = "(line INTEGER PRIMARY KEY, client TEXT, time TEXT, method TEXT, path TEXT,
        status INTEGER, bytes INTEGER, referer TEXT, agent TEXT)";
    let earlier = format!(
        "CREATE TABLE hits {columns}; INSERT INTO hits (line, bytes) VALUES (1, 0);
        CREATE TABLE errors {columns}; INSERT INTO errors (line, bytes) VALUES (2, 1);"
    );
    Connection::open(dir.join("ingest.db")).unwrap().execute_batch(&earlier).unwrap();
    fs::write(dir.join("rejects.txt"), "3\tearlier\tmalformed 2\n").unwrap();
    append(dir, 3..60);
    follow_until(dir, follow(dir), 60);
    assert_eq!(Vec::from_iter(column(dir, "line").into_iter().take(3)), [1, 3, 4]);
    assert_eq!(column(dir, "count(time_utc)"), [56]);
}

/// `ingest --follow` wrote these files at commit f984970. They have 60 lines, and the checkpoint has
/// passed 30 of them, as after a kill.
#[test]
fn it_goes_on_from_a_database_and_a_checkpoint_of_the_second_format() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let saved = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/followed-f984970");
    for file in fs::read_dir(saved).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), dir.join(file.file_name())).unwrap();
    }
    assert!(stored(dir).into_iter().eq(0..60));
    append(dir, 0..110);
    let summary = follow_until(dir, follow(dir), 110);
    assert!(summary.contains("80 lines") && summary.contains(" 1 rejected"), "{summary}");
    assert!(column(dir, "line - bytes").iter().all(|&it| it == 1));
}

#[test]
fn rows_that_a_run_without_following_has_loaded_are_not_added_again() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    for end in [10, 30] {
        append(dir, stored(dir).len()..end);
        run(example("ingest", dir, &["log"]), b"").unwrap();
        append(dir, end..end + 10);
        follow_until(dir, follow(dir), end + 10);
        assert!(column(dir, "line - bytes").iter().all(|&it| it == 1));
    }
}

#[test]
fn a_run_without_following_does_not_take_the_tables_from_one_that_follows() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    append(dir, 0..10);
    let ingest = follow(dir);
    eventually("it is at work", || !stored(dir).is_empty());
    let error = run(example("ingest", dir, &["log"]), b"").unwrap_err();
    assert!(error.contains("`ingest --follow` is using"), "{error}");
    append(dir, 10..20);
    follow_until(dir, ingest, 20);
}

#[test]
fn a_line_that_a_rotation_cuts_in_its_size_is_a_reject() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    append(dir, 0..11);
    let ingest = follow(dir);
    eventually("it is at work", || stored(dir).len() == 11);
    let mut log = File::options().append(true).open(dir.join("log")).unwrap();
    log.write_all(b"192.0.2.1 - - [01/Mar/2026:10:00:00 +0000] \"GET / HTTP/1.1\" 200 7").unwrap();
    fs::rename(dir.join("log"), dir.join("log.1")).unwrap();
    append(dir, 11..12);
    let rejects = || fs::read_to_string(dir.join("rejects.txt")).unwrap();
    eventually("it is rejected", || rejects().contains("may be cut off"));
    follow_until(dir, ingest, 12);
}

#[test]
fn lines_that_the_database_refuses_for_a_while_are_stored_once_it_takes_them() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    append(dir, 0..10);
    follow_until(dir, follow(dir), 10);
    let db = Connection::open(dir.join("ingest.db")).unwrap();
    let refuse = "CREATE TRIGGER refuse BEFORE INSERT ON hits BEGIN SELECT RAISE(ABORT, 'no'); END";
    db.execute_batch(refuse).unwrap();
    append(dir, 10..300);
    let mut ingest = follow(dir);
    let mut log = BufReader::new(ingest.0.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    assert!(log.any(|line| line.contains("hits")), "the refusal is not logged");
    db.execute_batch("DROP TRIGGER refuse").unwrap();
    follow_until(dir, ingest, 300);
}

#[test]
fn a_deleted_database_is_filled_again() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    append(dir, 0..10);
    for _ in 0..2 {
        follow_until(dir, follow(dir), 10);
        fs::remove_file(dir.join("ingest.db")).unwrap();
    }
}

#[test]
fn a_run_that_fails_to_start_leaves_no_file() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    append(dir, 0..10);
    fs::write(dir.join("log.1"), b"\x1f\x8b\x08\x00").unwrap();
    fs::write(dir.join("typo.toml"), "[batchers.hist]\nsize = 1").unwrap();
    for (args, cause) in [
        (&[][..], "FILE"),
        (&["missing"], "missing"),
        (&["-"], "not a file"),
        (&["log.1"], "gzip, which cannot be followed"),
        (&["log", "log.1"], "follow only log"),
        (&["a.1.log", "a.log"], "follow only a.log"),
        (&["log", "log-2-eu"], "No such file"),
        (&["log", "--config", "typo.toml"], "`hits`"),
        (&["log", "--rejects", "missing/rejects"], "missing/rejects"),
    ] {
        let error = run(example("ingest", dir, &[&["--follow"], args].concat()), b"").unwrap_err();
        assert!(error.contains(cause), "{cause} is not in: {error}");
        assert_eq!(fs::read_dir(dir).unwrap().count(), 3, "{args:?} left a file");
    }
}
