use crate::fixtures::SECOND;
use stage_core::{Action, Message};
use stage_producers::durable::{Delivery, DurableQueue};
use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};
use tempfile::TempDir;

pub fn place() -> (TempDir, PathBuf) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("queue.db");
    (dir, path)
}

/// Acks what is ready, and gives each item with its delivery count.
pub async fn drain<T>(queue: &DurableQueue<T>) -> Vec<(T, u32)>
where
    T: serde::Serialize + serde::de::DeserializeOwned,
{
    let mut got = Vec::new();
    while let Some(mut message) = queue.try_pop().await.unwrap() {
        message.ack().await.unwrap();
        got.push((message.data.item, message.data.receive_count));
    }
    got
}

/// Paused time would run out while the queue's thread works, so the limit is on the real clock.
pub async fn unless_it_hangs<F: Future>(future: F) -> F::Output {
    tokio::time::timeout(SECOND * 120, future).await.expect("it hangs")
}

pub fn log_of(path: &Path) -> PathBuf {
    path.with_extension("db-wal")
}

/// The files of an open, idle queue in a new folder: what a kill at this moment would leave.
pub fn crash(path: &Path) -> (TempDir, PathBuf) {
    let (dir, copy) = place();
    fs::copy(path, &copy).unwrap();
    fs::copy(log_of(path), log_of(&copy)).unwrap();
    (dir, copy)
}

/// Up to `limit` messages, of which at least one must come.
pub async fn pop_many<T>(queue: &DurableQueue<T>, limit: usize) -> Vec<Message<Delivery<T>>>
where
    T: serde::Serialize + serde::de::DeserializeOwned,
{
    let mut messages = Vec::new();
    queue.pop_many(&mut messages, limit).await.unwrap();
    messages
}

pub async fn delay<T>(message: &mut Message<T>, delay: Duration) {
    message.on_failure(Action::RequeueAfter(delay));
    message.fail("later").await.unwrap();
}

/// Runs the calling test again in a process of its own, and asserts that it passes there. Gives
/// true in that process. The shell command `script` starts it as `"$0" "$@"`.
#[cfg(unix)]
pub fn in_child(script: &str) -> bool {
    in_child_with(script, |_| ())
}

#[cfg(unix)]
pub fn in_child_with(script: &str, change: impl FnOnce(&mut std::process::Command)) -> bool {
    if std::env::var_os("STAGE_TEST_CHILD").is_some() {
        return true;
    }
    let mut child = std::process::Command::new("sh");
    child.args(["-c", script]).arg(std::env::current_exe().unwrap()).env("STAGE_TEST_CHILD", "1");
    child.args(["--exact", std::thread::current().name().unwrap(), "--include-ignored"]);
    change(&mut child);
    let output = child.output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(text.contains("test result: ok. 1 passed"), "{}\n{text}", output.status);
    false
}
