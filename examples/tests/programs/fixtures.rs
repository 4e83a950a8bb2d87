use serde::de::DeserializeOwned;
use serde_json::json;
use std::{
    collections::BTreeSet,
    fmt::Debug,
    io::Write,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::Duration,
};

/// `cargo test` builds the examples, unless it is told to build only some targets.
pub fn path_of(name: &str) -> PathBuf {
    let path =
        std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples").join(name);
    assert!(path.exists(), "the example `{name}` is not built; run `cargo test` without `--test`");
    path
}

pub fn example(name: &str, dir: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(path_of(name));
    command.args(args).current_dir(dir);
    command
}

/// A child that does not outlive its test.
pub struct Running(pub Child);

impl Running {
    pub fn start(command: &mut Command) -> Self {
        Self(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        )
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// Its standard output if it succeeds, and otherwise its standard error.
    pub fn finish(mut self) -> Result<String, String> {
        let output = std::io::read_to_string(self.0.stdout.take().unwrap()).unwrap();
        let errors = std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap();
        if self.0.wait().unwrap().success() { Ok(output) } else { Err(errors) }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub fn run(mut command: Command, input: &[u8]) -> Result<String, String> {
    let mut running = Running::start(&mut command);
    // A program that fails early reads no further.
    let _ = running.0.stdin.take().unwrap().write_all(input);
    running.finish()
}

/// Waits for something that another process brings about.
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let held = (0..30_000).any(|_| {
        std::thread::sleep(Duration::from_millis(2));
        holds()
    });
    assert!(held, "gave up waiting until {what}");
}

/// The numbers that a file has on its lines, sorted.
pub fn numbers_in(path: &Path) -> Vec<usize> {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    let mut numbers =
        Vec::from_iter(text.lines().flat_map(|line| line.strip_suffix(';')?.parse().ok()));
    numbers.sort();
    numbers
}

/// Finds the keys below `path` from what serde says about one that it does not know.
pub fn settings_keys<T: DeserializeOwned + Debug>(path: &[&str]) -> BTreeSet<String> {
    let probe = path.iter().rev().fold(json!({"?": 0}), |inner, part| json!({*part: inner}));
    let error = serde_json::from_value::<T>(probe)
        .map_or_else(|error| error.to_string(), |_| String::new());
    match error.strip_prefix("unknown field `?`") {
        Some(known) if path.last() != Some(&"uri") => known
            .split('`')
            .skip(1)
            .step_by(2)
            .flat_map(|key| settings_keys::<T>(&[path, &[key]].concat()))
            .collect(),
        _ if path == ["steps"] || path == ["batchers"] => settings_keys::<T>(&[path[0], "NAME"]),
        _ => BTreeSet::from([path.join(".")]),
    }
}
