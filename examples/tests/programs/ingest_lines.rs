//! A line gives the right fields, or a reject that names the cause.

use crate::fixtures::*;
use fastrand::Rng;
use rusqlite::Connection;

const TIME: &str = "17/Feb/2026:21:40:03 +0100";
const REQUEST: &str = r#""GET /shop HTTP/1.1""#;

/// For each line, these columns with `|` between and `~` for null, or the reason for its reject.
fn ingest(lines: &[String], columns: &str) -> Vec<Result<String, String>> {
    let dir = tempfile::tempdir().unwrap();
    let log = format!("{}\n192.0.2.1 - - [{TIME}] {REQUEST} 200 1", lines.join("\n"));
    run(example("ingest", dir.path(), &["-"]), log.as_bytes()).unwrap();
    let mut results = vec![None; lines.len() + 1];
    let mut record = |line: usize, result| assert_eq!(results[line - 1].replace(result), None);
    let columns =
        Vec::from_iter(columns.split(' ').map(|it| format!("ifnull({it}, '~')"))).join(",");
    let sql = format!(
        "SELECT line, concat_ws('|', {columns}) FROM (SELECT * FROM hits UNION ALL SELECT * FROM errors)"
    );
    let db = Connection::open(dir.path().join("ingest.db")).unwrap();
    let mut query = db.prepare(&sql).unwrap();
    for row in query.query_map([], |row| Ok((row.get(0)?, row.get(1)?))).unwrap() {
        let (line, row): (u32, String) = row.unwrap();
        record(line as usize, Ok(row));
    }
    for reject in std::fs::read_to_string(dir.path().join("rejects.txt")).unwrap().lines() {
        let fields = Vec::from_iter(reject.split('\t'));
        record(fields[0].parse().unwrap(), Err(fields[1].to_owned()));
    }
    results.into_iter().take(lines.len()).map(|it| it.expect("a line is lost")).collect()
}

/// Each case is a part of a line, and its row or some words of its reject.
#[track_caller]
fn check(line: impl Fn(&str) -> String, columns: &str, cases: &[(&str, Result<&str, &str>)]) {
    let lines = Vec::from_iter(cases.iter().map(|case| line(case.0)));
    let wrong =
        cases.iter().zip(ingest(&lines, columns)).filter(|(case, found)| match (case.1, found) {
            (Ok(row), Ok(found)) => row != found,
            (Err(cause), Err(found)) => !found.contains(cause),
            _ => true,
        });
    assert_eq!(Vec::from_iter(wrong), []);
}

#[test]
fn the_client_is_told_from_a_virtual_host_a_proxy_and_a_prefix() {
    let plain = Ok("192.0.2.44|~");
    check(
        |head| format!("{head} [{TIME}] {REQUEST} 200 731"),
        "client vhost",
        &[
            ("shop.example:443 192.0.2.44 - -", Ok("192.0.2.44|shop.example:443")),
            ("shop.example 192.0.2.44 - -", Ok("192.0.2.44|shop.example")),
            ("shop.example:443 2001:db8::7 - -", Ok("2001:db8::7|shop.example:443")),
            ("shop.example dsl-7.provider.example - -", Ok("dsl-7.provider.example|shop.example")),
            ("172.17.0.2:80 192.0.2.44 - a user", Ok("192.0.2.44|172.17.0.2:80")),
            ("_ 192.0.2.44,10.1.1.1 - -", Ok("192.0.2.44|_")),
            ("dsl-7.provider.example - -", Ok("dsl-7.provider.example|~")),
            ("dsl-7.provider.example ident user", Ok("dsl-7.provider.example|~")),
            ("localhost - a user", Ok("localhost|~")),
            ("[2001:db8::7]:5000 - -", Ok("2001:db8::7|~")),
            ("::ffff:192.0.2.44 - -", Ok("::ffff:192.0.2.44|~")),
            ("unix: - -", Ok("unix:|~")),
            ("- - -", Ok("-|~")),
            ("192.0.2.44, 10.1.1.1 - -", plain),
            ("192.0.2.44:5000, unknown, 10.1.1.1 - -", plain),
            ("192.0.2.44 shop.example -", plain),
            ("192.0.2.44 - [192.0.2.44] - -", plain),
            ("192.0.2.44 - \"\"", plain),
            ("192.0.2.44\t-\t-", plain),
            ("web-1  | 192.0.2.44 - -", plain),
            ("web-1 | shop.example 192.0.2.44 - -", Ok("192.0.2.44|shop.example")),
            ("[pod/web-5d9/nginx] 192.0.2.44 - -", plain),
            ("Feb 17 21:40:03 edge nginx[71]: 192.0.2.44 - -", plain),
            ("2026-02-17T20:40:03.5Z stdout F 192.0.2.44 - -", plain),
            ("[2026-02-17 21:40:03] info: 192.0.2.44 - -", plain),
            ("access.log:192.0.2.44 - -", Err("prefix")),
            ("access.log-192.0.2.44 - -", Err("prefix")),
            ("[hidden] - -", Err("prefix")),
            ("12:2001:db8::7 - -", Err("prefix")),
            ("12\t192.0.2.44 - -", Err("prefix")),
            ("3150:2a02:8070::5 - -", Err("prefix")),
            ("-dsl-7.provider.example - -", Err("prefix")),
            ("warning 192.0.2.44 - -", Err("prefix")),
            ("192.0.2.44:5555 10.0.0.1:80 - -", Err("more than one field could be the client")),
            ("INFO 192.0.2.44 - -", Err("prefix")),
            ("web-1 - 192.0.2.44 - -", Err("prefix")),
            ("{\"log\":\"192.0.2.44 - -", Err("JSON")),
            ("10.1.1.1 192.0.2.44 - -", Err("more than one field could be the client")),
            ("192.0.2.44 - x: 10.6.6.6 - -", Err("more than one field could be the client")),
            ("", Err("no client")),
        ],
    );
}

#[test]
fn a_status_may_be_missing_and_more_fields_may_follow() {
    let common = Ok("200|731|~|~");
    check(
        |tail| format!("192.0.2.44 - - [{TIME}] {REQUEST} {tail}"),
        "status bytes referer agent",
        &[
            (r#"- - "-" "curl""#, Ok("~|~|-|curl")),
            ("- -", Ok("~|~|~|~")),
            ("000 0", Ok("~|0|~|~")),
            ("200 731 0.004", common),
            ("200\t731\t12 ms", common),
            (r#"200 731 rt=0.004 upstream="10.0.0.2:80""#, common),
            (r#"200 731 "0.004""#, common),
            (r#"200 731 "0.004" "HIT""#, common),
            (r#"200 731 0.004 "HIT" "eu""#, common),
            (r#"200 731 "10.1.1.1" "0.003""#, common),
            (r#"200 731 "TLSv1.3" "AES256""#, common),
            (r#"200 731 "shop.example" "-" "curl""#, Ok("200|731|-|curl")),
            (r#"200 731 "odd.example" "-" "fe80::1, 10.1.1.1""#, Ok("200|731|odd.example|-")),
            (r#"200 731 0.004 "-" "curl""#, Ok("200|731|-|curl")),
            (r#"200 731 "-""curl""-""#, Ok("200|731|-|curl")),
            (r#"200 731 "-" "curl" 7 "web@docker" "http://10.0.0.2" 3ms"#, Ok("200|731|-|curl")),
            (r#"200 731 "-""#, Err("user agent is missing")),
            (r#"200 731 "-" "a "b" c""#, Err("not escaped")),
            (r#"200 731 "-" "a " b""#, Err("not escaped")),
            ("+20 731", Err("status")),
            ("200", Err("size")),
        ],
    );
}

#[test]
fn sqlite_reads_the_time_in_utc() {
    let utc = Ok("2026-02-17 20:40:03|20");
    check(
        |time| format!("192.0.2.44 - - [{time}] {REQUEST} 200 731"),
        "time_utc strftime('%H',time_utc)",
        &[
            (TIME, utc),
            ("17/Feb/2026:15:10:03 -0530", utc),
            ("17/Feb/2026 20:40:03", utc),
            ("2026-02-17T21:40:03+01:00", utc),
            ("Tue, 17 Feb 2026 20:40:03 GMT", utc),
            ("1771360803", utc),
            ("2026-02-17T20:40:03.250Z", Ok("2026-02-17 20:40:03.250|20")),
            ("01/Jan/2026:00:30:00 +0100", Ok("2025-12-31 23:30:00|23")),
            ("01/02/2026:20:40:03 +0000", Ok("~|~")),
            ("17/Feb/2026:20:40:03 IST", Ok("~|~")),
            ("30/Feb/2026:20:40:03 +0000", Err("does not exist")),
            ("soon", Err("no [time]")),
        ],
    );
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// Text that a client chose, as a server escapes it.
fn client_text(random: &mut Rng) -> String {
    let parts = [
        "a",
        "é",
        " ",
        "\\\"",
        "\\\\",
        "[",
        "]",
        " - ",
        "'",
        "10.6.6.6",
        "[17/Feb/2026:01:02:03 +0000]",
    ];
    (0..random.usize(..6)).map(|_| pick(random, &parts)).chain(["z"]).collect()
}

/// A line with no prefix, and its row.
fn random_line(random: &mut Rng) -> (String, String) {
    let client = match random.u8(..4) {
        0 => format!("2001:db8::{:x}", random.u16(..)),
        1 => format!("dsl-{}.provider.example", random.u8(..)),
        _ => format!("192.0.2.{}", random.u8(..)),
    };
    let proxies = if client.starts_with("dsl") {
        ""
    } else {
        pick(random, &["", "", ", 10.1.1.1", ",::1, 10.1.1.1"])
    };
    let vhost = pick(random, &["", "", "shop.example ", "shop.example:443 ", "10.0.0.5:80 "]);
    let user = pick(random, &["-", "-", "user", "a user", "user@shop.example", "a [b]"]);
    let (hour, offset) = (random.i8(8..16), random.i8(-8..8));
    let (path, agent) = (format!("/{}", client_text(random)), client_text(random));
    let status = pick(random, &["200", "304", "404", "503", "-"]);
    let bytes = if random.bool() { random.u32(..).to_string() } else { "-".into() };
    let (combined, fields) = match random.bool() {
        true => {
            (format!(" \"https://a.example/\" \"{agent}\""), format!("https://a.example/|{agent}"))
        }
        false => (String::new(), "~|~".into()),
    };
    let more = pick(random, &["", "", " 0.004", " 12 ms", " \"10.1.1.1\"", " rt=1 cache=\"a b\""]);
    let line = format!(
        "{vhost}{client}{proxies} - {user} [17/Feb/2026:{hour:02}:40:03 {offset:+03}00] \
         \"GET {path} HTTP/1.1\" {status} {bytes}{combined}{more}"
    );
    let [vhost, status, bytes] = [vhost.trim(), status, &bytes]
        .map(|it| if it.len() > 1 || it.parse::<u8>().is_ok() { it } else { "~" });
    let time = format!("2026-02-17 {:02}:40:03", hour - offset);
    (line, format!("{vhost}|{client}|{time}|GET|{path}|{status}|{bytes}|{fields}"))
}

#[test]
fn a_random_line_gives_the_right_row_or_a_reject_with_the_cause() {
    let prefixes = [
        "web-1  | ",
        "\x1b[36mweb-1 |\x1b[0m ",
        "[pod/web-5d9/nginx] ",
        "web-5d9 nginx ",
        "2026-02-17T20:40:03.5Z ",
        "2026-02-17T20:40:03.5Z edge.example nginx: ",
        "<190>Feb 17 21:40:03 10.0.0.9 nginx: ",
        "<190>1 2026-02-17T20:40:03Z edge nginx 71 - - ",
        "10.0.0.9 | ",
        "logs/access.log.1:",
        "access.log:12:",
        "12:",
        "    12\t",
        "> ",
        "\"",
    ];
    for seed in 0..4 {
        let random = &mut Rng::with_seed(seed);
        // Each line with its row, and what a reject may say.
        let cases = Vec::from_iter((0..5_000).map(|_| {
            let (line, row) = random_line(random);
            let after_client = line.find(" - ").unwrap() + 3;
            let cut =
                line.floor_char_boundary(random.usize(after_client..line.rfind(" HTTP/").unwrap()));
            match random.u8(..4) {
                0 => (format!("{}{line}", pick(random, &prefixes)), Some(row), &["prefix"][..]),
                1 if random.bool() => {
                    (line[..cut].to_owned(), None, &["cut off", "closing bracket", "no [time]"][..])
                }
                1 => {
                    let kept = if random.bool() { &line[..cut] } else { &line };
                    (
                        format!("{kept}{}", random_line(random).0),
                        None,
                        &["run together", "prefix", "request", "status"][..],
                    )
                }
                _ => (line, Some(row), &[][..]),
            }
        }));
        let lines = Vec::from_iter(cases.iter().map(|case| case.0.clone()));
        let found = ingest(&lines, "vhost client time_utc method path status bytes referer agent");
        for ((line, row, causes), found) in cases.iter().zip(found) {
            let is_right = match &found {
                Ok(found) => Some(found) == row.as_ref(),
                Err(reason) => causes.iter().any(|cause| reason.contains(cause)),
            };
            assert!(is_right, "seed {seed}: {line}\ngave {found:?}\nfor {row:?}");
        }
    }
}
