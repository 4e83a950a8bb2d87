use super::{
    backlog::{Backlog, Shared},
    checkpoint::Checkpoint,
    compressed, directory,
    log_file::{LogFile, Read},
    producer::Plan,
    rotation::{self, Fate, Found},
};
use std::{collections::BTreeSet, fs, io, mem, path::PathBuf, sync::Arc, time::Duration};
use tokio::time::Instant;

/// How many files are remembered that are out of sight, so that they are known if they come back.
const MOST_ABSENT: usize = 8;

/// How often to look beside a log that is too short to show a truncation.
const RESURVEY: Duration = Duration::from_secs(5);

/// The files that one path has led to. Its methods block.
pub(super) struct Log {
    plan: Plan,
    shared: Arc<Shared>,
    /// The oldest first.
    files: Vec<LogFile>,
    /// The id of the one that the path leads to.
    current: Option<u64>,
    /// The id and the path of the newest of the others, which a slow writer may still add to.
    previous: Option<(u64, PathBuf)>,
    since: Option<u64>,
    surveyed_at: Option<Instant>,
    warnings: Vec<String>,
}

/// What came of trying to read.
#[derive(PartialEq)]
pub(super) enum Progress {
    Some,
    AtEnd,
    /// A file has changed, which the next [`Log::look`] will find.
    Changed,
}

impl Log {
    pub(super) fn new(plan: Plan, shared: Arc<Shared>, saved: &Checkpoint) -> Self {
        for entry in &saved.files {
            shared.lock().resume(entry.id, entry.position.offset, &entry.finished);
        }
        let files = saved.files.iter().map(LogFile::from_entry).collect();
        let (current, previous, surveyed_at, warnings) = Default::default();
        Self { plan, shared, files, current, previous, since: saved.since, surveyed_at, warnings }
    }

    /// The id of the file that the path leads to, if there is one.
    pub(super) fn current(&self) -> Option<u64> {
        self.current
    }

    /// How far the newest file has been read.
    pub(super) fn offset(&self) -> Option<u64> {
        self.files.last().map(|it| it.position().offset)
    }

    pub(super) fn take_warnings(&mut self) -> Vec<String> {
        mem::take(&mut self.warnings)
    }

    /// Catches up with any rotation. If it gives true, the checkpoint must be saved before more is
    /// read, so that the lines of a new file have the same id after a crash.
    pub(super) fn look(&mut self, now: Instant) -> io::Result<bool> {
        if let Some(at) = self.surveyed_at
            && self.is_as_it_was(now - at)?
        {
            return Ok(false);
        }
        let survey = rotation::survey(&self.plan.path, &self.files, self.since)?;
        if let (None, Some(since)) = (self.surveyed_at, self.since) {
            self.warnings.extend(compressed::warnings(&self.plan.path, &self.files, since)?);
        }
        (self.current, self.previous, self.surveyed_at) = (None, None, Some(now));
        self.since = survey.current.map(|it| it.modified()).or(self.since).or(Some(0));
        self.warnings.extend(survey.warnings);
        let told = self.told();
        let known = mem::replace(&mut self.files, survey.earlier);
        let newest = known.last().map(LogFile::id);
        let mut absent = survey.known.iter().filter(|it| matches!(it, Fate::Absent)).count();
        for (mut file, fate) in known.into_iter().zip(survey.known) {
            match fate {
                Fate::Found(found) => self.attach(file, found),
                Fate::Unchanged(path) => {
                    self.previous = Some((file.id(), path));
                    self.files.push(file);
                }
                Fate::Overwritten => self.give_up(&mut file, newest, now),
                Fate::Absent => {
                    self.give_up(&mut file, newest, now);
                    self.files.extend((absent <= MOST_ABSENT).then_some(file));
                    absent -= 1;
                }
            }
        }
        self.files.retain(|it| !it.is_retired() || it.fingerprint().length() > 0);
        for found in survey.new {
            self.attach(LogFile::new(found.inode, found.whole), found);
        }
        self.files.sort_by_key(|it| Some(it.id()) == self.current);
        self.shared.lock().retain(|id| self.files.iter().any(|it| it.id() == id));
        Ok(!self.told().is_subset(&told))
    }

    /// The ids of the files that a checkpoint can tell by their content.
    fn told(&self) -> BTreeSet<u64> {
        self.files.iter().filter(|it| it.fingerprint().length() > 0).map(LogFile::id).collect()
    }

    fn is_as_it_was(&self, since_survey: Duration) -> io::Result<bool> {
        for file in self.files.iter().filter(|it| it.file().is_some()) {
            if !file.is_intact()? {
                return Ok(false);
            }
        }
        if let Some((id, path)) = &self.previous
            && let Some(file) = self.files.iter().find(|it| it.id() == *id && it.is_retired())
            && fs::metadata(path).is_ok_and(|it| it.len() > file.fingerprint().length())
        {
            return Ok(false);
        }
        let known = self.files.iter().find(|it| Some(it.id()) == self.current);
        match (known, directory::current(&self.plan.path)?) {
            (Some(known), Some(listed)) if known.inode() == listed.inode => {
                // A short file can be copied, truncated and written again with the same beginning.
                // Only the copy beside it shows that.
                let is_due = listed.size > known.fingerprint().length() || since_survey >= RESURVEY;
                if known.fingerprint().is_weak() && is_due {
                    return Ok(false);
                }
                Ok(cfg!(unix) || known.fingerprint().matches(&listed.open()?)?)
            }
            (known, listed) => Ok(known.is_none() && listed.is_none()),
        }
    }

    fn attach(&mut self, mut file: LogFile, found: Found) {
        if found.is_current() {
            self.current = Some(file.id());
        } else if let Some(listed) = found.listed {
            self.previous = Some((file.id(), listed.path));
        }
        file.attach(found.file, found.inode, found.whole, self.plan.max_length);
        self.files.push(file);
    }

    fn give_up(&mut self, file: &mut LogFile, newest: Option<u64>, now: Instant) {
        let length = file.fingerprint().length();
        // One that was rotated and has been read has had its time.
        let is_read = Some(file.id()) != newest && file.position().offset >= length;
        if file.is_retired() || is_read || file.file().is_some() && length == 0 {
            file.close(true);
            return;
        }
        let what = match file.file() {
            Some(_) => "was truncated, and no copy of it is beside it",
            None => "is not the file that the checkpoint has, and that file is not beside it",
        };
        let lines = file.close(true);
        self.shared.update(|it| it.add(file.id(), lines, file.position().offset, now));
        self.warnings.push(format!(
            "{} {what}; any lines after line {} of the old file are missed, and the new one is \
             read from its beginning",
            self.plan.path.display(),
            file.position().lines,
        ));
    }

    /// Reads some of the oldest file that has more.
    pub(super) fn read(&mut self, now: Instant) -> io::Result<Progress> {
        let newest = self.files.iter().rposition(|it| it.fingerprint().length() > 0);
        for (index, file) in self.files.iter_mut().enumerate() {
            let is_current = Some(file.id()) == self.current;
            let lines = match file.read()? {
                Read::Lines(lines) => lines,
                Read::Changed => return Ok(Progress::Changed),
                Read::AtEnd if file.file().is_none() => continue,
                Read::AtEnd if !self.plan.follow => file.close(!is_current),
                Read::AtEnd => {
                    // Its writer keeps to it until told to open the log again.
                    let is_expected = is_current || newest <= Some(index) && !file.is_deleted()?;
                    match file.note_quiet(is_expected, now) {
                        Some(since) if now - since >= self.plan.rotation_wait => file.close(true),
                        _ => continue,
                    }
                }
            };
            self.shared.update(|it| it.add(file.id(), lines, file.position().offset, now));
            return Ok(Progress::Some);
        }
        Ok(Progress::AtEnd)
    }

    pub(super) fn checkpoint(&self) -> Checkpoint {
        let backlog: &Backlog = &self.shared.lock();
        let entry = |file: &LogFile| {
            let unfinished = backlog.oldest(file.id()).map(|it| &it.0);
            file.entry(unfinished, backlog.finished_beyond(file.id()))
        };
        let (name, files) = (directory::name(&self.plan.path), self.files.iter().map(entry));
        Checkpoint { name, since: self.since, files: files.collect() }
    }
}
