use crate::fixtures::*;
use flate2::{Compression, write::GzEncoder};
use rusqlite::Connection;
use std::{fs, io::Write, path::Path, time::Duration};

#[expect(dead_code, reason = "only a terminal is shown progress")]
#[path = "../../ingest/progress.rs"]
mod progress;

const LOG: &str = concat!(
    r#"192.0.2.1 - - [01/Mar/2026:10:00:00 +0000] "GET /café HTTP/1.1" 200 10 "-" "A \"quoted\" agent""#,
    "\n\n",
    r#"192.0.2.2 - a user [01/Mar/2026:10:00:01 +0000] "GET /'); DROP TABLE hits;-- HTTP/1.0" 304 -"#,
    "\n",
    r#"192.0.2.3 - - [01/Mar/2026:10:00:02 +0000] "-" 400 0 "-" "ends in \\" "extra""#,
    "\n",
    r#"192.0.2.4 - - [01/Mar/2026:10:00:03 +0000] "GET / HTTP/1.1" 200 5 "-" "cut o"#,
);

fn rows(dir: &Path, table: &str) -> String {
    let row = "concat_ws('|', line, status, ifnull(bytes, 'none'), path, agent)";
    let query = format!("SELECT group_concat({row}, char(10)) FROM {table}");
    Connection::open(dir.join("ingest.db"))
        .unwrap()
        .query_row(&query, [], |row| row.get(0))
        .unwrap()
}

#[test]
fn each_saved_form_of_a_log_gives_the_same_rows_and_rejects() {
    let dir = tempfile::tempdir().unwrap();
    let (dir, marked) = (dir.path(), format!("\u{feff}{}\r\n", LOG.replace('\n', "\r\n")));
    let wide = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in
        [LOG.as_bytes(), marked.as_bytes(), &wide, &encoding_rs::WINDOWS_1252.encode(LOG).0]
    {
        fs::write(dir.join("log"), bytes).unwrap();
        for file in ["log", "-"] {
            let output = run(example("ingest", dir, &[file]), bytes).unwrap();
            assert!(output.contains("2 hits") && output.contains("1 rejected"), "{output}");
            let hits = "1|200|10|/café|A \\\"quoted\\\" agent\n3|304|none|/'); DROP TABLE hits;--";
            assert_eq!(
                (&*rows(dir, "hits"), &*rows(dir, "errors")),
                (hits, r"4|400|0|-|ends in \\")
            );
            let rejects = fs::read_to_string(dir.join("rejects.txt")).unwrap();
            assert_eq!(
                rejects,
                format!(
                    "5\tthe user agent is missing or cut off\t{}\n",
                    LOG.lines().last().unwrap()
                )
            );
        }
    }
}

#[test]
fn with_no_file_it_ingests_a_sample() {
    let dir = tempfile::tempdir().unwrap();
    let ended = example("ingest", dir.path(), &[]).output().unwrap();
    let [output, log] = [ended.stdout, ended.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(ended.status.success() && !log.contains("ERROR"), "{log}");
    assert!(output.starts_with("200000 lines") && output.contains(" 8 rejected"), "{output}");
    assert_eq!(
        rows(dir.path(), "hits").lines().count() + rows(dir.path(), "errors").lines().count(),
        199_992
    );
}

#[test]
fn bad_input_is_named_and_costs_no_earlier_rows() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    run(example("ingest", dir, &["-"]), LOG.as_bytes()).unwrap();
    fs::write(dir.join("typo.toml"), "[batchers.hist]\nsize = 1").unwrap();
    fs::write(dir.join("log"), LOG).unwrap();
    for (args, input, cause) in [
        (&["-"][..], &b"\x1f\x8b\x08\x00\n\xff"[..], "gzip"),
        (&["-"], b"Dear diary\n", "no log line"),
        (&["-"], b"", "no log line"),
        (&["-"], b"BZh91AY", "`bzcat`"),
        (&["log", "./log"], b"", "different files"),
        (&["missing.log"], b"", "missing.log"),
        (&["log", "--rejects", "./log"], b"", "different files"),
        (&["-", "--db", "log"], b"", "as a database"),
        (&["log", "--config", "typo.toml"], b"", "`hits`"),
    ] {
        let error = run(example("ingest", dir, args), input).unwrap_err();
        assert!(error.contains(cause), "{cause} is not in: {error}");
        assert_eq!(rows(dir, "hits").lines().count(), 2);
    }
    assert_eq!(fs::read_to_string(dir.join("log")).unwrap(), LOG);
}

#[test]
fn an_interrupt_drains_the_batches_that_settings_kept_open() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(
        dir.path().join("slow.yaml"),
        "batchers:\n  hits: {timeout: 1h}\n  errors: {size: 1}",
    )
    .unwrap();
    let mut ingest =
        Running::start(&mut example("ingest", dir.path(), &["-", "--config", "slow.yaml"]));
    ingest.0.stdin.as_mut().unwrap().write_all(LOG.as_bytes()).unwrap();
    let count = |table: &str| {
        let db = Connection::open(dir.path().join("ingest.db")).ok()?;
        db.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0)).ok()
    };
    eventually("the database is in use", || dir.path().join("ingest.db-wal").exists());
    eventually("the error is stored", || count("errors") == Some(1));
    assert_eq!(count("hits"), Some(0));
    ingest.signal("INT");
    let error = ingest.finish().unwrap_err();
    assert!(error.contains("interrupted") && error.contains("only the 3 rows"), "{error}");
    assert_eq!(count("hits"), Some(2));
}

fn query(dir: &Path, sql: &str) -> rusqlite::Result<String> {
    let db = Connection::open(dir.join("ingest.db"))?;
    let rows: Result<Vec<String>, _> = db.prepare(sql)?.query_map([], |row| row.get(0))?.collect();
    Ok(rows?.join(" "))
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn several_logs_are_read_plain_or_gzip_and_a_reject_names_its_file() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let (head, tail) = LOG.split_at(50);
    fs::write(dir.join("plain.gz"), LOG).unwrap();
    fs::write(dir.join("empty"), "").unwrap();
    fs::write(dir.join("it's packed"), [gzip(head), gzip(tail), vec![0; 512]].concat()).unwrap();
    let args = ["plain.gz", "empty", "it's packed", "-"];
    run(example("ingest", dir, &args), &gzip(LOG)).unwrap();
    assert_eq!(
        query(dir, "SELECT concat(line, '=', file, ':', file_line) FROM hits").unwrap(),
        "1=plain.gz:1 3=plain.gz:3 6=it's packed:1 8=it's packed:3 11=-:1 13=-:3"
    );
    let rejects = fs::read_to_string(dir.join("rejects.txt")).unwrap();
    let mut places = Vec::from_iter(rejects.lines().flat_map(|it| it.split('\t').next()));
    places.sort();
    assert_eq!(places, ["-:5", "it's packed:5", "plain.gz:5"]);
}

#[test]
fn a_damaged_gzip_file_is_named_and_costs_no_earlier_rows() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    run(example("ingest", dir, &["-"]), LOG.as_bytes()).unwrap();
    let rejects = || fs::read_to_string(dir.join("rejects.txt")).unwrap();
    let earlier = rejects();
    run(example("ingest", dir, &["-"]), &gzip("\n")[..15]).unwrap_err();
    run(example("ingest", dir, &["-"]), b"\n").unwrap_err();
    assert!(!earlier.is_empty() && rejects() == earlier);
    let whole = gzip(&format!("{LOG}\n").repeat(2_000));
    fs::write(dir.join("cut.gz"), &whole[..whole.len() / 2]).unwrap();
    let error = run(example("ingest", dir, &["cut.gz"]), b"").unwrap_err();
    assert!(error.contains("cut.gz: its gzip data is damaged or cut off"), "{error}");
    assert_eq!(rows(dir, "hits").lines().count(), 2);
}

#[test]
fn a_run_that_fails_to_start_changes_no_file() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    fs::write(dir.join("log"), LOG).unwrap();
    fs::write(dir.join("typo.toml"), "[batchers.hist]\nsize = 1").unwrap();
    fs::write(dir.join("bad.gz"), b"\x1f\x8b not gzip at all").unwrap();
    let contents = || {
        let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
        std::collections::BTreeMap::from_iter(paths.map(|it| (it.clone(), fs::read(it).unwrap())))
    };
    // First with no outputs, then with those of a run.
    for _ in 0..2 {
        let before = contents();
        for args in [
            &["log", "missing"][..],
            &["log", "."],
            &["bad.gz"],
            &["log", "--config", "typo.toml"],
            &["log", "--rejects", "missing/rejects"],
            &["log", "--db", "missing/db"],
            &["log", "--db", "typo.toml"],
        ] {
            run(example("ingest", dir, args), b"").unwrap_err();
            assert!(contents() == before, "{args:?} changed a file");
        }
        run(example("ingest", dir, &["log"]), b"").unwrap();
    }
}

#[test]
fn only_a_run_that_finishes_replaces_the_earlier_tables() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let earlier = "CREATE TABLE hits (line INTEGER PRIMARY KEY, client TEXT);
        INSERT INTO hits VALUES (1, 'earlier'); CREATE VIEW clients AS SELECT client FROM hits";
    Connection::open(dir.join("ingest.db")).unwrap().execute_batch(earlier).unwrap();
    for (signal, client) in [("INT", "192.0.2.7"), ("TERM", "192.0.2.8")] {
        let mut ingest = Running::start(&mut example("ingest", dir, &["-"]));
        let log = LOG.replace("192.0.2.1", client);
        ingest.0.stdin.as_mut().unwrap().write_all(log.as_bytes()).unwrap();
        eventually("rows are stored", || {
            query(dir, "SELECT client FROM hits_partial").is_ok_and(|it| it.contains(client))
        });
        ingest.signal(signal);
        let error = ingest.finish().unwrap_err();
        assert!(error.contains("interrupted") && error.contains("`hits_partial`"), "{error}");
        assert_eq!(query(dir, "SELECT * FROM clients").unwrap(), "earlier");
    }
    run(example("ingest", dir, &["-"]), LOG.as_bytes()).unwrap();
    assert_eq!(query(dir, "SELECT * FROM clients").unwrap(), "192.0.2.1 192.0.2.2");
    let names = query(dir, "SELECT name FROM sqlite_schema ORDER BY name").unwrap();
    assert_eq!(names, "clients errors hits");
}

#[test]
fn a_database_that_refuses_writes_fails_the_run_and_costs_no_earlier_rows() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    run(example("ingest", dir, &["-"]), LOG.as_bytes()).unwrap();
    fs::write(dir.join("log"), format!("{}\n", LOG.lines().next().unwrap()).repeat(50_000))
        .unwrap();
    let mut limited = std::process::Command::new("sh");
    limited.args(["-c", r#"trap '' XFSZ; ulimit -f 2000; exec "$0" log --rejects /dev/null"#]);
    limited.arg(path_of("ingest")).current_dir(dir);
    let error = run(limited, b"").unwrap_err();
    assert!(error.contains("disk") && error.contains("are as they were"), "{error}");
    assert_eq!(rows(dir, "hits").lines().count(), 2);
}

#[test]
fn closed_output_is_no_panic() {
    let dir = tempfile::tempdir().unwrap();
    for (input, code) in [(LOG, 0), ("Dear diary\n", 1)] {
        let mut ingest = Running::start(&mut example("ingest", dir.path(), &["-"]));
        drop((ingest.0.stdout.take(), ingest.0.stderr.take()));
        ingest.0.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        assert_eq!(ingest.0.wait().unwrap().code(), Some(code));
    }
    assert_eq!(rows(dir.path(), "hits").lines().count(), 2);
}

#[test]
fn progress_has_the_rate_and_for_files_the_percentage_and_time_left() {
    let pace = |fraction| progress::pace(9_000, Duration::from_secs(30), fraction);
    assert_eq!(pace(Some(0.25)), "25%, 1:30 left, 9000 lines, 300 a second");
    assert_eq!(pace(Some(1.5)), "100%, 0:00 left, 9000 lines, 300 a second");
    assert_eq!([pace(None), pace(Some(0.0))], ["9000 lines, 300 a second"; 2]);
}
