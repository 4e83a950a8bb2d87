use crate::fixtures::*;
use serde_json::{Value, json};
use stage_broadway::{Backoff, LoadError, RateLimit, Retry, Settings, SettingsLoader};

const TOML: &str = "concurrency = 7\ntimeout = '1m 30s'\n[retry.backoff]\nkind = 'random'\n\
                    [batchers.Big-Rows]\nsize = 5\ntimeout = '250ms'\n";

fn load_with(
    name: &str,
    bytes: impl AsRef<[u8]>,
    env: &[(&str, &str)],
) -> Result<Settings, LoadError> {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join(name), bytes).unwrap();
    SettingsLoader::new().env_from("APP", env.iter().copied()).file(dir.path().join(name)).load()
}

fn load(name: &str, bytes: impl AsRef<[u8]>) -> Result<Settings, LoadError> {
    load_with(name, bytes, &[])
}

/// The settings in force when these override a pipeline's code.
async fn in_force(settings: &Settings) -> Result<Value, String> {
    let builder = Recorder::new().pipeline(0..1).settings(settings).concurrency(3).timeout(SECOND);
    let builder = builder.retry(Retry::attempts(4).backoff(Backoff::exponential(SECOND, HOUR)));
    let builder = builder.rate_limit(RateLimit::new(9, HOUR)).process(pass);
    let pipeline = builder.batcher(collecting("Big-Rows").0.size(50)).start().await;
    Ok(serde_json::to_value(pipeline.map_err(|error| error.to_string())?.settings()).unwrap())
}

#[test]
fn every_format_and_encoding_gives_the_same_settings() {
    let expected = load("s.toml", TOML).unwrap();
    let yaml = "concurrency: '7'\ntimeout: 90s\nretry: {backoff: {kind: RANDOM}}\nrestart:\n\
                batchers:\n  Big-Rows: {size: 5, timeout: 250ms}\n";
    let json = r#"{"concurrency": " 7", "timeout": "1m30s", "retry": {"backoff": {"kind": "Random"}},
                   "batchers": {"Big-Rows": {"size": 5, "timeout": "250ms"}}}"#;
    for (name, text) in [("s.TOML", TOML), ("s.yml", yaml), ("s.json", json)] {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 =
            |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        let forms: [Vec<u8>; 5] = [
            text.into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            marked.into(),
        ];
        for bytes in forms {
            assert_eq!(load(name, bytes).unwrap(), expected, "{name}");
        }
    }
    assert_eq!(load("s.json", "\n").unwrap(), Settings::default());
    assert_eq!(load("s.yaml", "# nothing\n").unwrap(), Settings::default());
}

#[tokio::test]
async fn variables_override_files_which_override_the_code_key_by_key() {
    let env =
        [("APP_BATCHERS__BIG_ROWS__SIZE", "6"), ("APP_RATE_LIMIT__COUNT", "2"), ("OTHER", "x")];
    let found = in_force(&load_with("s.toml", TOML, &env).unwrap()).await.unwrap();
    assert_eq!((&found["concurrency"], &found["timeout"]), (&json!(7), &json!("1m 30s")));
    assert_eq!(
        found["retry"],
        json!({"attempts": 4, "backoff": {"kind": "random", "min": "1s", "max": "1h"}})
    );
    assert_eq!(
        found["rate_limit"],
        json!({"enabled": true, "count": 2, "interval": "1h", "burst": 2})
    );
    assert_eq!(found["batchers"]["Big-Rows"]["size"], 6);

    let env = [
        ("APP_TIMEOUT", "None"),
        ("APP_RATE_LIMIT__ENABLED", "FALSE"),
        ("APP_BATCHERS__BIG_ROWS__SIZE", "8"),
    ];
    let found = in_force(&load_with("s.toml", "", &env).unwrap()).await.unwrap();
    assert_eq!((&found["timeout"], &found["rate_limit"]["count"]), (&json!("none"), &Value::Null));
    assert_eq!(found["batchers"]["Big-Rows"]["size"], 8);
}

#[test]
fn an_error_names_the_file_the_key_and_the_fix_but_no_value() {
    let cases = [
        ("concurency = 2", "s.toml: `concurency` is not a setting; did you mean `concurrency`?"),
        ("[batchers.a]\nsise = 2", "`batchers.a.sise` is not a setting; did you mean `size`?"),
        ("timeout = 5", "`timeout` is a number with no unit"),
        ("stall_timeout = '0'", "`stall_timeout` is a number with no unit"),
        ("shutdown_timeout = 'hunter2'", "`shutdown_timeout` must be a duration such as `250ms`"),
        ("concurrency = 1.5", "`concurrency` must be a whole number"),
        ("concurrency = -1", "`concurrency` must be a whole number"),
        ("concurrency = true", "`concurrency` must be a whole number"),
        ("retry = 3", "`retry` must be a table"),
        ("retry.backoff.kind = 'exponental'", "did you mean `exponential`?"),
        ("a = 1\npassword = 'hunter2", "s.toml: is not valid TOML: TOML parse error at line 2"),
    ];
    for (text, expected) in cases {
        let error = load("s.toml", text).unwrap_err().to_string();
        assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
    }
    let error = load_with("s.toml", "", &[("APP_MAX_DEMAND", "")]).unwrap_err();
    assert_eq!(
        (error.origin(), error.key()),
        (Some("environment variable APP_MAX_DEMAND"), Some("max_demand"))
    );
    assert!(load("s.ini", "").unwrap_err().to_string().contains("no known format"));
    assert!(load("s.toml", b"# caf\xe9").unwrap_err().to_string().contains("save it as UTF-8"));
    let missing = SettingsLoader::new().file("missing.toml").load::<Settings>().unwrap_err();
    assert!(missing.to_string().starts_with("missing.toml: cannot be read"));
}

#[tokio::test]
async fn what_only_the_pipeline_can_check_is_refused_at_its_start() {
    let cases = [
        ("[batchers.big-row]\nsize = 1", "s.toml names no batcher; did you mean `Big-Rows`?"),
        (
            "concurrency = 1_000_000_000",
            "`concurrency` is 1000000000; set it between 1 and 1000000",
        ),
        ("batchers.Big-Rows.weight = 5", "add `.weight(..)`"),
        ("producers = 2", "`producers` needs sources made by a factory"),
    ];
    for (text, expected) in cases {
        let error = in_force(&load("s.toml", text).unwrap()).await.unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[tokio::test]
async fn the_number_of_producers_is_a_setting() {
    let builder = stage_broadway::Pipeline::builder("p").producers(1, |_| then_silence(vec![]));
    let pipeline =
        builder.settings(&load("s.toml", "producers = 3").unwrap()).process(pass).start().await;
    assert_eq!(pipeline.unwrap().stats().sources.len(), 3);
}

#[tokio::test(start_paused = true)]
async fn breakers_adaptive_concurrency_and_room_for_waiting_load_from_a_file() {
    let text = "max_waiting = 70\nfailure_handler_timeout = '5s'\ncircuit_breaker.failures = 9\n\
                adaptive_concurrency = { min = 3, max = 30 }\n\
                [batchers.Big-Rows]\ncircuit_breaker.backoff.max = '1m'\nadaptive_concurrency.max = 4";
    let settings = load("s.toml", text).unwrap();
    let found = in_force(&settings).await.unwrap();
    assert_eq!(
        (&found["max_waiting"], &found["failure_handler_timeout"]),
        (&json!(70), &json!("5s"))
    );
    assert_eq!(found["adaptive_concurrency"], json!({"enabled": true, "min": 3, "max": 30}));
    assert_eq!(found["circuit_breaker"]["failures"], 9);
    let batcher = &found["batchers"]["Big-Rows"];
    assert_eq!(batcher["adaptive_concurrency"], json!({"enabled": true, "min": 1, "max": 4}));
    assert_eq!(
        (&batcher["circuit_breaker"]["failures"], &batcher["circuit_breaker"]["backoff"]["max"]),
        (&json!(5), &json!("1m"))
    );

    let builder = stage_broadway::Pipeline::<()>::builder("test").process(async |_| Ok(()));
    let builder = builder.adaptive_concurrency(1, 9).circuit_breaker(Default::default());
    let fixed = load("s.toml", "concurrency = 4\ncircuit_breaker.enabled = false").unwrap();
    let found =
        serde_json::to_value(builder.settings(&fixed).start().await.unwrap().settings()).unwrap();
    assert_eq!(
        (&found["adaptive_concurrency"]["enabled"], &found["circuit_breaker"]["enabled"]),
        (&json!(false), &json!(false))
    );

    for (text, expected) in [
        ("adaptive_concurrency.min = 2", "`adaptive_concurrency.max` is missing"),
        ("max_in_flight_weight = 2", "needs code that weighs the messages"),
    ] {
        let error = in_force(&load("s.toml", text).unwrap()).await.unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[tokio::test]
async fn a_program_reads_the_settings_in_force() {
    let text = "timeout = '1s'\nrestart.max = 8\nsteps.next.circuit_breaker.failures = 9\n\
                [batchers.rows]\nsize = 5\nadaptive_concurrency.max = 4";
    let loaded = load("s.toml", text).unwrap();
    assert_eq!((loaded.timeout(), loaded.max_demand()), (Some(SECOND), None));

    let builder = stage_broadway::Pipeline::<()>::builder("test").process(async |_| Ok(()));
    let builder = builder.retry(Retry::attempts(4).backoff(Backoff::exponential(SECOND, HOUR)));
    let builder = builder.then("next", async |_| Ok(())).settings(&loaded);
    let rows = stage_broadway::Batcher::new("rows", async |_| Ok(()));
    let pipeline = builder.batcher(rows).start().await.unwrap();
    pipeline.set_concurrency(7).unwrap();
    pipeline.set_step_rate_limit("next", RateLimit::new(9, HOUR)).unwrap();

    let found = pipeline.settings();
    assert_eq!((found.concurrency(), found.max_demand()), (Some(7), Some(10)));
    assert_eq!((found.timeout(), found.failure_handler_timeout()), (Some(SECOND), None));
    assert_eq!((found.retry().attempts(), found.retry().backoff().max()), (Some(4), Some(HOUR)));
    assert_eq!((found.restart().max(), found.rate_limit().enabled()), (Some(8), Some(false)));
    let (next, rows) = (found.step("next").unwrap(), found.batcher("rows").unwrap());
    assert_eq!((next.rate_limit().count(), next.circuit_breaker().failures()), (Some(9), Some(9)));
    assert_eq!((rows.size(), rows.adaptive_concurrency().max()), (Some(5), Some(4)));
    assert_eq!(Vec::from_iter(found.steps()), [("next", next)]);
    assert_eq!(Vec::from_iter(found.batchers()), [("rows", rows)]);
    assert_eq!(found.step("rows"), None);
}
