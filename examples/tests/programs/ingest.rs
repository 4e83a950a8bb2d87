use crate::fixtures::*;
use rusqlite::Connection;
use std::{fs, io::Write, path::Path};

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
    let output = run(example("ingest", dir.path(), &[]), b"").unwrap();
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
    ingest.finish().unwrap();
    assert_eq!(count("hits"), Some(2));
}
