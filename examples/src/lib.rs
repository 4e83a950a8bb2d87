//! What several examples share. The examples themselves are beside this folder.

use stage_broadway::{Batch, Batcher};
use std::{
    error::Error,
    fs::File,
    io::{self, Write},
    os::unix::fs::FileExt,
    path::Path,
    process::ExitCode,
    time::Duration,
};

#[cfg(doctest)]
include!(concat!(env!("OUT_DIR"), "/manual.rs"));

/// Runs an example with warnings logged to standard error, and prints its error as a sentence.
pub async fn report(example: impl Future<Output = Result<(), Box<dyn Error>>>) -> ExitCode {
    let warnings = tracing_subscriber::filter::LevelFilter::WARN;
    tracing_subscriber::fmt().with_writer(io::stderr).with_max_level(warnings).init();
    exit_code(example.await)
}

/// Prints an example's error as a sentence.
pub fn exit_code(result: Result<(), Box<dyn Error>>) -> ExitCode {
    result.map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        // Unlike `eprintln!`, this does not panic if standard error is closed.
        let _ = writeln!(io::stderr(), "error: {error}");
        ExitCode::FAILURE
    })
}

/// A batcher that appends each item to a file as a line. It syncs the file before it returns, and
/// so before any of the messages is acked.
pub fn append_to(path: &Path) -> Result<Batcher<Vec<u8>>, String> {
    let file = File::options().read(true).append(true).create(true).open(path);
    let file = file.map_err(|error| format!("cannot open {}: {error}", path.display()))?;
    let batcher = Batcher::blocking("file", move |batch: &mut Batch<Vec<u8>>| {
        let mut lines = batch.join(&b'\n');
        lines.push(b'\n');
        end_last_line(&file)?;
        (&file).write_all(&lines)?;
        Ok(file.sync_data()?)
    });
    Ok(batcher.timeout(Duration::from_millis(50)))
}

/// A crash or a full disk may have cut the last line short. It comes again, on a line of its own.
fn end_last_line(mut file: &File) -> io::Result<()> {
    let mut last = [b'\n'];
    if let Some(end) = file.metadata()?.len().checked_sub(1) {
        file.read_exact_at(&mut last, end)?;
    }
    if last != [b'\n'] {
        file.write_all(b"\n")?;
    }
    Ok(())
}
