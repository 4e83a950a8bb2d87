//! Time is paused. It stands still while the disk is read, so a wait lets the producer catch up.

mod checkpoints;
mod model;
mod reading;
mod rotation;

use stage_core::{Demand, Message, Stage, role::Producing};
use stage_producers::tail::{Delivery, Tail};
use std::{
    fs::{self, File},
    io::Write,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

const SECOND: Duration = Duration::from_secs(1);

/// A directory with the log `app.log`.
struct Dir(tempfile::TempDir);

impl Dir {
    fn with(text: impl AsRef<[u8]>) -> Self {
        let dir = Self(tempfile::tempdir().unwrap());
        dir.append(text);
        dir
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn append(&self, text: impl AsRef<[u8]>) {
        self.append_to("app.log", text);
    }

    fn append_to(&self, name: &str, text: impl AsRef<[u8]>) {
        let mut file = File::options().append(true).create(true).open(self.path(name)).unwrap();
        file.write_all(text.as_ref()).unwrap();
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    fn copy(&self, from: &str, to: &str) {
        fs::copy(self.path(from), self.path(to)).unwrap();
    }

    /// Truncates it first.
    fn rewrite(&self, text: &str) {
        fs::write(self.path("app.log"), text).unwrap();
    }

    fn checkpoint(&self) -> Vec<u8> {
        fs::read(self.path("checkpoint")).unwrap()
    }

    fn tail(&self) -> Tail {
        stage_producers::tail(self.path("app.log"), self.path("checkpoint"))
    }

    async fn start(&self) -> Running {
        Running::start(self.tail()).await
    }

    /// The lines of a run that acks them all.
    async fn run(&self) -> Vec<String> {
        let running = self.start().await;
        let lines = running.acked().await;
        running.stop().await;
        lines
    }

    /// Leaves the checkpoint as a kill would have.
    async fn kill(&self, running: Running) {
        let saved = self.checkpoint();
        running.stop().await;
        fs::write(self.path("checkpoint"), saved).unwrap();
    }
}

/// A producer with endless demand.
struct Running {
    stage: Stage<Producing<Tail>>,
    arrived: Arc<Mutex<Vec<Message<Delivery>>>>,
}

impl Running {
    async fn start(tail: Tail) -> Self {
        Self::subscribe(stage_core::producer(tail).start().await.unwrap())
    }

    fn subscribe(stage: Stage<Producing<Tail>>) -> Self {
        let (mut stream, arrived) = (stage.stream(Demand::default()).unwrap(), Arc::default());
        let sink: Arc<Mutex<Vec<_>>> = Arc::clone(&arrived);
        tokio::spawn(async move {
            while let Some(Ok(message)) = futures::StreamExt::next(&mut stream).await {
                sink.lock().unwrap().push(message);
            }
        });
        Self { stage, arrived }
    }

    /// What has come since the last call, after a wait.
    async fn after(&self, wait: Duration) -> Vec<Message<Delivery>> {
        tokio::time::sleep(wait).await;
        std::mem::take(&mut self.arrived.lock().unwrap())
    }

    async fn take(&self) -> Vec<Message<Delivery>> {
        self.after(SECOND / 2).await
    }

    async fn acked(&self) -> Vec<String> {
        ack(self.take().await).await
    }

    fn last_error(&self) -> String {
        self.stage.stats().last_error.unwrap_or_default()
    }

    async fn stop(self) {
        self.stage.stop();
        drop(self.after(SECOND).await);
        self.stage.join().await.unwrap();
    }
}

fn text(message: &Message<Delivery>) -> String {
    message.data.line().text().map_or_else(|error| error.to_string(), str::to_owned)
}

async fn ack(messages: impl IntoIterator<Item = Message<Delivery>>) -> Vec<String> {
    let mut texts = Vec::new();
    for mut message in messages {
        texts.push(text(&message));
        message.ack().await.unwrap();
    }
    texts
}

async fn refusal(tail: Tail) -> String {
    stage_core::producer(tail).start().await.map(drop).unwrap_err().to_string()
}
