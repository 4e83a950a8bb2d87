use crate::{
    input::{Entry, Position},
    parse::{Malformed, decode},
};
use stage_broadway::Failure;
use stage_producers::{Line, LineError};
use std::{io, path::Path, sync::Arc};
use tokio::{
    fs::File,
    io::{AsyncWriteExt, BufWriter},
    sync::{Mutex, watch},
};

/// The file of malformed lines: place, reason and content, with tabs between. Clones share it.
#[derive(Clone)]
pub struct Rejects {
    output: Arc<Mutex<Output>>,
    /// Whether a place is `file:line` and not just the line, as in `grep` with several files.
    names_files: bool,
    /// A failure that is no single line's fault.
    fatal: watch::Sender<Option<Failure>>,
}

struct Output {
    file: BufWriter<File>,
    /// It still holds an earlier run's rejects.
    is_stale: bool,
    first_reason: Option<String>,
}

impl Output {
    async fn write(&mut self, record: &str) -> io::Result<()> {
        if std::mem::take(&mut self.is_stale) {
            self.file.get_ref().set_len(0).await?;
        }
        self.file.write_all(record.as_bytes()).await
    }
}

impl Rejects {
    /// What the file holds stays until there is something to put in its place.
    pub async fn open(path: &Path, names_files: bool) -> Result<Self, String> {
        let refused = |error| format!("cannot create {}: {error}", path.display());
        let file = File::options().append(true).create(true).open(path).await.map_err(refused)?;
        let is_stale = file.metadata().await.map_err(refused)?.is_file();
        let output = Output { file: BufWriter::new(file), is_stale, first_reason: None };
        Ok(Self {
            output: Arc::new(Mutex::new(output)),
            names_files,
            fatal: watch::Sender::new(None),
        })
    }

    pub async fn add(&self, entry: &Entry, failure: Failure) -> Result<(), Failure> {
        let Position { file, file_line, .. } = &entry.position;
        let record = record(&entry.position, &entry.line, &failure, self.names_files);
        let mut output = self.output.lock().await;
        output
            .first_reason
            .get_or_insert_with(|| format!("{file}:{file_line}: {}", reason(&failure)));
        if let Err(error) = output.write(&record).await {
            self.fatal.send_replace(Some(cannot_write(error)));
        } else if !is_bad_line(&failure) {
            self.fatal.send_replace(Some(failure));
        }
        Ok(())
    }

    /// Resolves once there is no point in reading on.
    pub fn hopeless(&self) -> impl Future<Output = bool> + use<> {
        let mut fatal = self.fatal.subscribe();
        async move { fatal.wait_for(Option::is_some).await.is_ok() }
    }

    /// For a run that has finished, and may have had no reject to put in their place.
    pub async fn clear_earlier(&self) -> Result<(), Failure> {
        self.output.lock().await.write("").await.map_err(cannot_write)
    }

    pub async fn flush(&self) -> Result<(), Failure> {
        self.output.lock().await.file.flush().await.map_err(cannot_write)?;
        self.fatal.borrow().clone().map_or(Ok(()), Err)
    }

    pub async fn explain_no_rows(&self) -> String {
        let first = self.output.lock().await.first_reason.as_ref().map(|it| format!(" ({it})"));
        format!(
            "the input has no log line in common or combined format{}",
            first.unwrap_or_default()
        )
    }
}

/// A reject's line in the file.
pub fn record(position: &Position, line: &Line, failure: &Failure, names_files: bool) -> String {
    let Position { file, file_line, .. } = position;
    let place = if names_files { format!("{file}:{file_line}") } else { file_line.to_string() };
    let content = decode(line.bytes().unwrap_or_default());
    let [place, content] = [&*place, &*content].map(|it| it.replace(char::is_control, " "));
    format!("{place}\t{}\t{content}\n", reason(failure))
}

/// A bad line is at fault itself, so the step that has found it goes unnamed.
fn reason(failure: &Failure) -> String {
    if is_bad_line(failure) { failure.as_error().to_string() } else { failure.to_string() }
}

fn is_bad_line(failure: &Failure) -> bool {
    failure.downcast_ref::<Malformed>().is_some() || failure.downcast_ref::<LineError>().is_some()
}

fn cannot_write(error: io::Error) -> Failure {
    format!("cannot write the rejects: {error}").into()
}
