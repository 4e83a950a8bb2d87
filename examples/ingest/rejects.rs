use crate::parse::{COMPRESSED, Malformed, decode};
use stage_broadway::Failure;
use stage_producers::{Line, LineError};
use std::{path::Path, sync::Arc};
use tokio::{
    fs::File,
    io::{AsyncWriteExt, BufWriter},
    sync::{Mutex, watch},
};

/// The file of malformed lines: number, reason and content, with tabs between. Clones share it.
#[derive(Clone)]
pub struct Rejects {
    file: Arc<Mutex<BufWriter<File>>>,
    /// A failure that is no single line's fault.
    fatal: watch::Sender<Option<Failure>>,
}

impl Rejects {
    pub async fn open(path: &Path) -> Result<Self, String> {
        let file = File::create(path)
            .await
            .map_err(|error| format!("cannot create {}: {error}", path.display()))?;
        Ok(Self {
            file: Arc::new(Mutex::new(BufWriter::new(file))),
            fatal: watch::Sender::new(None),
        })
    }

    pub async fn add(&self, line: &Line, failure: Failure) -> Result<(), Failure> {
        let content = decode(line.bytes().unwrap_or_default()).replace(char::is_control, " ");
        let record = format!("{}\t{failure}\t{content}\n", line.number());
        let written = self.file.lock().await.write_all(record.as_bytes()).await;
        let malformed = failure.downcast_ref::<Malformed>().is_some_and(|it| *it != COMPRESSED);
        if let Err(error) = written {
            self.fatal.send_replace(Some(format!("cannot write the rejects: {error}").into()));
        } else if !malformed && failure.downcast_ref::<LineError>().is_none() {
            self.fatal.send_replace(Some(failure));
        }
        Ok(())
    }

    /// Resolves once there is no point in reading on.
    pub fn hopeless(&self) -> impl Future<Output = bool> + use<> {
        let mut fatal = self.fatal.subscribe();
        async move { fatal.wait_for(Option::is_some).await.is_ok() }
    }

    pub async fn finish(&self, stored: usize) -> Result<(), Failure> {
        self.file
            .lock()
            .await
            .flush()
            .await
            .map_err(|error| format!("cannot write the rejects: {error}"))?;
        match self.fatal.borrow().clone() {
            Some(failure) => Err(failure),
            None if stored == 0 => {
                Err("the input has no log line in common or combined format".into())
            }
            None => Ok(()),
        }
    }
}
