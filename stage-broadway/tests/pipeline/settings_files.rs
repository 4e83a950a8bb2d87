//! The limits on a settings file, and YAML's anchors.

use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use stage_broadway::{Settings, SettingsLoader};

/// Loads on a stack of the size that tokio's workers have.
fn load<T: DeserializeOwned + Send + 'static>(name: &str, text: &str) -> Result<T, String> {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join(name), text).unwrap();
    let loader = SettingsLoader::new().file(dir.path().join(name));
    let thread = std::thread::Builder::new().stack_size(2 << 20).spawn(move || loader.load());
    thread.unwrap().join().unwrap().map_err(|error| error.to_string())
}

#[track_caller]
fn assert_refused(name: &str, text: &str, cause: &str) {
    let error = load::<Value>(name, text).map(drop).unwrap_err();
    assert!(error.contains(&format!("{name}: ")) && error.contains(cause), "{error}");
    assert!(!error.contains("hunter2"), "{error}");
}

fn repeat(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect()
}

/// Every way to put a value inside `depth` tables and lists.
fn nested(depth: usize) -> Vec<(&'static str, String)> {
    let inner = depth - 1;
    let around =
        |open: &str, close: &str| format!("{}1{}", open.repeat(inner), close.repeat(inner));
    vec![
        ("s.json", format!("{{\"a\": {}}}", around("[", "]"))),
        ("s.json", format!("{{\"a\": {}}}", around("{\"a\":", "}"))),
        ("s.toml", format!("a = {}", around("[", "]"))),
        ("s.toml", format!("a = {}", around("{a=", "}"))),
        ("s.toml", format!("{}a = 1.5", "a.".repeat(inner))),
        ("s.toml", format!("[{}a]\na = 1", "a.".repeat(inner - 1))),
        ("s.toml", format!("[[{}a]]\na = 1", "a.".repeat(inner - 2))),
        ("s.yaml", format!("a: {}", around("[", "]"))),
        ("s.yaml", format!("a: {}", around("{a: ", "}"))),
        ("s.yaml", format!("a:\n{}1", "- ".repeat(inner))),
        (
            "s.yaml",
            format!(
                "a0: &a0 1\n{}",
                repeat(inner.min(999), |n| format!("a{0}: &a{0} [*a{n}]\n", n + 1))
            ),
        ),
    ]
}

#[test]
fn nesting_is_limited_to_64_levels_in_every_format() {
    for (name, text) in nested(64) {
        assert!(load::<Value>(name, &text).unwrap().is_object(), "{text}");
    }
    let dotted = format!("{{{}a = ", "a.".repeat(60));
    let both = ("s.toml", format!("a = {}1{}", dotted.repeat(60), "}".repeat(60)));
    // The parser reads on after a mistake, here a missing comma.
    let faulty = ("s.toml", both.1.replace('{', "{b = 1 "));
    let keys = ("s.yaml", "? ".repeat(50_000));
    for (name, text) in [65, 200, 50_000].into_iter().flat_map(nested).chain([both, faulty, keys]) {
        assert_refused(name, &text, "limit of 64 levels");
    }
    let variable =
        SettingsLoader::new().env_from("APP", [(format!("APP{}", "__A".repeat(50_000)), "1")]);
    assert!(variable.load::<Value>().unwrap_err().to_string().contains("limit of 64 levels"));
}

#[test]
fn brackets_and_dots_in_text_or_in_a_row_are_not_nesting() {
    let noise = "[{.".repeat(100);
    let rows = repeat(100, |n| format!("[[t.u]]\nk.{n} = [[1.5], {{a.b = 2.5}}, # {noise}\n]\n"));
    let text = format!("'{noise}' = \"\"\"\n{noise}\"\"\"\nf = [{}]\n{rows}", "0.5,".repeat(100));
    let loaded: Value = load("s.toml", &text).unwrap();
    assert_eq!(
        (&loaded[&noise], &loaded["t"]["u"][99]["k"]["99"][0]),
        (&json!(noise), &json!([1.5]))
    );
}

#[test]
fn size_and_the_number_of_values_are_limited_in_every_format() {
    let list = "1,".repeat(200_000);
    for (name, text) in [
        ("s.json", format!("{{\"a\": [{list}1]}}")),
        ("s.toml", format!("a = [{list}]")),
        ("s.toml", repeat(5_000, |n| format!("{n}{} = 1\n", ".a".repeat(50)))),
        ("s.yaml", format!("a: [{list}]")),
    ] {
        assert_refused(name, &text, "limit of 200000 values");
        assert_refused(name, &" ".repeat((1 << 20) + 1), "limit of 1 MiB");
    }
}

#[test]
fn what_yaml_expands_to_is_limited() {
    let tenfold = |open: &str, close: &str| {
        let level =
            |n| format!("a{0}: &a{0} {open}{1}{close}\n", n + 1, format!("*a{n},").repeat(10));
        format!("a0: &a0 {{k: hunter2}}\n{}", repeat(12, level))
    };
    assert_refused("s.yaml", &tenfold("[", "]"), "expands past the limit of 200000 values");
    assert_refused("s.yaml", &tenfold("{<<: [", "]}"), "expands past the limit of 200000 values");
    let long = "x".repeat(100_000);
    for text in [
        format!("a: &a {long}\nb: [{}]", "*a,".repeat(50_000)),
        format!("a: &a {long}\nb: [{}]", "{*a : 1},".repeat(50_000)),
        format!("%TAG !t! {long}\n---\nb: [{}]", "!t!a 1,".repeat(50_000)),
    ] {
        assert_refused("s.yaml", &text, "expands past the limit of 4 MiB");
    }
    assert_refused("s.yaml", "a: &a [*a]", "inside its own anchor");
}

#[test]
fn a_file_of_many_keys_loads() {
    for (name, text) in [
        ("s.json", format!("{{{}\"end\": 0}}", repeat(50_000, |n| format!("\"k{n}\": {n},")))),
        ("s.toml", repeat(50_000, |n| format!("k{n} = {n}\n"))),
        ("s.yaml", repeat(50_000, |n| format!("k{n}: {n}\n"))),
    ] {
        assert_eq!(load::<Value>(name, &text).unwrap()["k49999"], 49_999);
    }
}

#[test]
fn own_keys_win_over_merged_ones_and_earlier_merges_over_later() {
    let text = "a: &a {x: 1, y: 1, t: {p: 1}}\nb: &b {<<: *a, y: 2, z: 2}\n\
                before: {x: 3, t: {q: 3}, <<: *b}\nlist: {<<: [*a, *b]}\nquoted: {'<<': <<}";
    let loaded: Value = load("s.yaml", text).unwrap();
    assert_eq!(loaded["before"], json!({"x": 3, "y": 2, "z": 2, "t": {"q": 3}}));
    assert_eq!(loaded["list"], json!({"x": 1, "y": 1, "z": 2, "t": {"p": 1}}));
    assert_eq!(loaded["quoted"], json!({"<<": "<<"}));
}

#[test]
fn a_key_that_only_holds_defaults_need_not_be_a_setting() {
    let text = "defaults: &defaults\n  size: 5\n  timeout: 2s\nx-more: {twice: &twice {attempts: 2}}\n\
                retry: &retry {<<: *twice}\n\
                batchers:\n  a:\n    <<: *defaults\n    size: 6\n    retry: *retry\n";
    let plain = "retry.attempts = 2\n[batchers.a]\nsize = 6\ntimeout = '2s'\nretry.attempts = 2";
    assert_eq!(load::<Settings>("s.yaml", text).unwrap(), load("s.toml", plain).unwrap());
    for (text, key) in [
        ("unused: &a {size: 5}", "`unused`"),
        ("retyr: &a {attempts: 2}\nbatchers: {a: {retry: *a}}", "`retyr`"),
        ("batching: {a: &a {size: 2}, b: *a}", "`batching`"),
        ("defaults: &a {sise: 2}\nbatchers: {a: {<<: *a}}", "`batchers.a.sise`"),
    ] {
        let error = load::<Settings>("s.yaml", text).unwrap_err();
        assert!(error.contains(&format!("{key} is not a setting")), "{error}");
    }
}

#[test]
fn yaml_scalars_keep_their_types() {
    let text = "a: [1, 0x10, 1.5, true, ~, '1', !!str 1, !!int 1, !own 1, text]\n7: |\n  x\n";
    let list = json!([1, 16, 1.5, true, null, "1", "1", 1, "1", "text"]);
    assert_eq!(load::<Value>("s.yaml", text).unwrap(), json!({"a": list, "7": "x\n"}));
    assert_eq!(load::<Value>("s.yaml", "---\n# nothing\n").unwrap(), json!({}));
}

#[test]
fn a_yaml_mistake_is_named_without_its_value() {
    for (text, cause) in [
        ("a: 1\nb: {<<: hunter2}", "at line 2, `<<` needs a table"),
        ("a: {<<: {}, <<: {}}", "write `<<: [*a, *b]`"),
        ("a: 1\na: hunter2", "at line 2, `a` is there twice"),
        ("a: {{hunter2}}", "make it a name"),
        ("a: 1\n---\na: 2", "a second document"),
        ("a: *hunter2", "unknown anchor"),
        ("hunter2", "must hold a table"),
    ] {
        assert_refused("s.yaml", text, cause);
    }
}

#[test]
fn a_space_that_breaks_a_file_unseen_is_named() {
    for (name, text) in [
        ("s.json", "{\n\"a\":\u{a0}1}"),
        ("s.toml", "\na =\u{a0}1"),
        ("s.yaml", "\na:\u{a0}1\nb: 2"),
    ] {
        assert_refused(name, text, "line 2 has a no-break");
    }
}
