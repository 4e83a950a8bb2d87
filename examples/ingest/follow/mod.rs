//! `--follow`: adds each line of growing logs to the database exactly once.
//!
//! The source delivers a line at least once, and each time with the same file id and number. The
//! database keeps that pair unique.

mod checkpoints;
mod store;

pub use checkpoints::Checkpoints;

use crate::{
    Args, files,
    input::{self, Position},
    parse::Hit,
    progress, rejects,
    store::{Row, Table},
    summary::Summary,
};
use stage_broadway::{Batch, Batcher, Message, Pipeline, Producer, Settings};
use stage_producers::tail::Delivery;
use std::{
    error::Error,
    fs::File,
    io::{self, Read, Write},
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};
use store::{Reject, Store};

enum Parsed {
    Row(Row),
    Reject(Reject),
    Blank,
}

fn parse(file: &Arc<str>, delivery: &Delivery, names_files: bool) -> Parsed {
    let (line, file_id) = (delivery.line(), Some(delivery.file_id() as i64));
    let position = Position { line: 0, file: file.clone(), file_line: line.number(), file_id };
    let parse = if delivery.has_ending() { Hit::parse } else { Hit::parse_without_ending };
    match parse(line) {
        Ok(Some(hit)) => Parsed::Row(Row { position, hit }),
        Ok(None) => Parsed::Blank,
        Err(failure) => {
            let record = rejects::record(&position, line, &failure, names_files);
            Parsed::Reject(Reject { position, record })
        }
    }
}

impl Parsed {
    fn row(&self) -> Option<&Row> {
        if let Self::Row(row) = self { Some(row) } else { None }
    }

    fn reject(&self) -> Option<&Reject> {
        if let Self::Reject(reject) = self { Some(reject) } else { None }
    }
}

/// The source reads such a file by itself: `access.log.1`, `access.1.log` or `access-20260217.log`.
fn is_rotation(name: &str, log: &str) -> bool {
    let is_plain = |it: char| it.is_ascii_digit() || ".-_T".contains(it);
    let digits = |mark: &str| match mark.strip_prefix(['.', '-', '_']) {
        Some(rest) if rest.chars().all(is_plain) => rest.matches(char::is_numeric).count(),
        _ => 0,
    };
    let (stem, extension) = log.split_at(log.rfind('.').unwrap_or(log.len()));
    let inner = name.strip_prefix(stem).and_then(|it| it.strip_suffix(extension));
    name.strip_prefix(log).is_some_and(|mark| digits(mark) > 0)
        || inner.is_some_and(|mark| digits(mark) >= if mark.starts_with('.') { 1 } else { 8 })
}

fn check(logs: &[PathBuf], checkpoints: &Checkpoints) -> Result<(), String> {
    for log in logs {
        let name = log.display().to_string();
        if let Some(other) = logs.iter().find(|other| is_rotation(&name, &other.to_string_lossy()))
        {
            let other = other.display();
            return Err(format!("{name} is a rotation of {other}; follow only {other}"));
        }
        // A log that has been followed before may be in the middle of a rotation.
        let is_awaited = !log.exists() && checkpoints.of(log).exists();
        if !is_awaited && input::check(log)?.is_none() {
            return Err(format!("{name} is not a file; name one, or leave out --follow"));
        }
        let mut head = [0; 2];
        if File::open(log).and_then(|mut it| it.read_exact(&mut head)).is_ok()
            && head == *input::GZIP
        {
            return Err(format!("{name} is gzip, which cannot be followed; leave out --follow"));
        }
    }
    Ok(())
}

/// Runs until a signal. A batch that fails goes back to the source, and comes again.
pub async fn run(args: &Args, settings: &Settings) -> Result<Summary, Box<dyn Error>> {
    let checkpoints = Checkpoints::beside(&args.db);
    check(&args.files, &checkpoints)?;
    let outputs = [args.db.clone(), args.rejects.clone()];
    let own = args.files.iter().flat_map(|log| checkpoints.files_of(log));
    let new_files = files::NewFiles::among(&Vec::from_iter(own.chain(outputs)));
    let store = Store::open(&args.db, &args.rejects)?;
    if !store.has_followed()? {
        checkpoints.remove_all()?;
    } else if let Some(log) = args
        .files
        .iter()
        .find(|log| !checkpoints.of(log).exists() && store.has_followed_log(log).unwrap_or(false))
    {
        let (checkpoint, log) = (checkpoints.of(log), log.display());
        let problem = format!("{} is missing, so {log} is stored again", checkpoint.display());
        let _ = writeln!(io::stderr(), "warning: {problem} from its beginning");
    }

    let mut builder = Pipeline::builder("ingest");
    for log in &args.files {
        let name = Arc::<str>::from(log.to_string_lossy());
        let lines = stage_producers::tail(log, checkpoints.of(log));
        builder =
            builder.producer(lines.map(move |it: Message<_>| it.map(|it| (name.clone(), it))));
    }
    let soon = Duration::from_millis(200);
    let rows = |table: Table| {
        let store = store.clone();
        let insert = move |batch: &mut Batch<Parsed>| {
            store.insert(table, Vec::from_iter(batch.iter().filter_map(Parsed::row)))
        };
        let batcher = Batcher::blocking(table.name(), insert).size(1_000).timeout(soon);
        batcher.when(move |it| it.row().is_some_and(|row| Table::of(&row.hit) == table))
    };
    let (shared, names_files) = (store.clone(), args.files.len() > 1);
    let reject = move |batch: &mut Batch<Parsed>| {
        shared.reject(Vec::from_iter(batch.iter().filter_map(Parsed::reject)))
    };
    let began = Instant::now();
    let pipeline = builder
        .process(async move |message| {
            let parsed = parse(&message.data.0, &message.data.1, names_files);
            if let Parsed::Blank = parsed {
                message.skip_batch();
            }
            Ok(parsed)
        })
        .max_demand(100)
        .keep_order()
        .batcher(rows(Table::Hits))
        .batcher(rows(Table::Errors))
        .batcher(Batcher::blocking("rejects", reject).size(1_000).timeout(soon))
        .stop_on_signal()
        .settings(settings)
        .start()
        .await
        .map_err(|error| error.failure().to_string())?;
    new_files.keep();
    if let Err(failure) = store.prepare() {
        let _ = pipeline.shutdown().await;
        return Err(format!("cannot add to {}: {failure}", args.db.display()).into());
    }

    let ended = progress::show_until_done(&pipeline, || None).await;
    let report = ended.map_err(|error| error.failure().to_string())?;
    let (counts, rejected) = store.counts();
    Ok(Summary { lines: report.received, elapsed: began.elapsed(), counts, rejected })
}
