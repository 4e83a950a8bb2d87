//! What is stored. A change to these types, or to what they hold, needs a new version.

use super::{directory::Inode, fingerprint::Fingerprint};
use crate::lines::Position;
use serde::{Deserialize, Serialize};
use std::{
    collections::HashSet,
    fs::{self, File, TryLockError},
    io::{self, Read, Write},
    path::{Path, PathBuf},
    time::Duration,
};

const VERSION: u64 = 1;
const LARGEST: u64 = 16 << 20;

/// No file is this long, and sums of such offsets cannot overflow.
const LAST_OFFSET: u64 = 1 << 62;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Checkpoint {
    /// The log's name, without its directory, which may move.
    pub(super) name: String,
    /// A rotated file that was last written before this is none that was missed. In seconds since
    /// 1970, by the file system's clock.
    pub(super) since: Option<u64>,
    /// The oldest first.
    pub(super) files: Vec<Entry>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Entry {
    pub(super) id: u64,
    pub(super) inode: Inode,
    pub(super) fingerprint: Fingerprint,
    /// The end of the finished prefix.
    pub(super) position: Position,
    /// The ranges of bytes beyond that whose lines are finished too, in order.
    pub(super) finished: Vec<(u64, u64)>,
    /// It was rotated away and read to its end, or is nowhere to be found.
    pub(super) retired: bool,
}

#[derive(Serialize)]
struct Stored<'a> {
    stage_tail_checkpoint: u64,
    /// Of `log` as compact JSON, since a wrong digit could skip lines.
    crc32: u32,
    log: &'a Checkpoint,
}

impl Checkpoint {
    fn decode(bytes: &[u8]) -> Result<Self, String> {
        let damaged = |cause: &str| {
            format!(
                "it is damaged, or is no checkpoint ({cause}); name another file, or delete this \
                 one to read the log from its beginning"
            )
        };
        let stored: serde_json::Value = serde_json::from_slice(bytes)
            .map_err(|error| damaged(&format!("no JSON at line {}", error.line())))?;
        match stored["stage_tail_checkpoint"].as_u64() {
            Some(VERSION) => {}
            Some(other) if other > VERSION => {
                return Err(format!("it has version {other}; use the release that wrote it"));
            }
            _ => return Err(damaged("it has no version")),
        }
        let log = Self::deserialize(&stored["log"]).map_err(|it| damaged(&it.to_string()))?;
        let mut ids = HashSet::new();
        if stored["crc32"].as_u64() != log.checksum().ok().map(u64::from) {
            Err(damaged("its checksum is wrong"))
        } else if log.files.iter().all(|it| ids.insert(it.id) && it.is_sound()) {
            Ok(log)
        } else {
            Err(damaged("its offsets contradict each other"))
        }
    }

    fn checksum(&self) -> serde_json::Result<u32> {
        serde_json::to_vec(self).map(|json| crc32fast::hash(&json))
    }

    fn encode(&self) -> io::Result<Vec<u8>> {
        let stored = Stored { stage_tail_checkpoint: VERSION, crc32: self.checksum()?, log: self };
        let mut bytes = serde_json::to_vec(&stored)?;
        bytes.push(b'\n');
        Ok(bytes)
    }
}

impl Entry {
    fn is_sound(&self) -> bool {
        let Position { offset, lines, .. } = self.position;
        let ranges = self.finished.iter().flat_map(|&(start, end)| [start, end]);
        let ends = [self.fingerprint.length(), LAST_OFFSET];
        [lines, offset].into_iter().chain(ranges).chain(ends).is_sorted()
    }
}

/// The checkpoint's file, which no other producer can open meanwhile.
pub(super) struct Store {
    path: PathBuf,
    lock: File,
    saved: Option<Checkpoint>,
}

impl Store {
    pub(super) fn open(path: &Path) -> Result<Self, String> {
        let refused = |cause| format!("cannot use the checkpoint {}: {cause}", path.display());
        // What is no checkpoint gets no lock file beside it.
        load(path).map_err(refused)?;
        let lock = lock(&beside(path, ".lock")).map_err(|it| refused(it.to_string()))?;
        Ok(Self { path: path.to_owned(), lock, saved: load(path).map_err(refused)? })
    }

    pub(super) fn saved(&self) -> Option<&Checkpoint> {
        self.saved.as_ref()
    }

    /// After a crash, the file has either this checkpoint or the one before.
    pub(super) fn save(&mut self, checkpoint: Checkpoint) -> Result<(), String> {
        if self.saved() != Some(&checkpoint) {
            checkpoint.encode().and_then(|bytes| replace(&self.path, &bytes)).map_err(|error| {
                format!("cannot write the checkpoint {}: {error}", self.path.display())
            })?;
            self.saved = Some(checkpoint);
        }
        Ok(())
    }
}

/// A child that is being started shares the file, so closing it is not enough.
impl Drop for Store {
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn load(path: &Path) -> Result<Option<Checkpoint>, String> {
    let mut bytes = Vec::new();
    match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Ok(metadata) if !metadata.is_file() => return Err("it is not a file; name one".into()),
        _ => File::open(path).and_then(|file| file.take(LARGEST).read_to_end(&mut bytes)),
    }
    .map_err(|error| error.to_string())?;
    Checkpoint::decode(&bytes).map(Some)
}

/// A producer that has just been dropped or killed may need a moment to let go.
fn lock(path: &Path) -> io::Result<File> {
    let file = File::options().create(true).truncate(false).write(true).open(path)?;
    for _ in 0..50 {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
            Err(TryLockError::Error(error)) => return Err(error),
        }
    }
    Err(io::Error::other("another producer is using it; stop that one, or name another file"))
}

fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = beside(path, ".new");
    let mut file = File::create(&draft)?;
    file.write_all(bytes).and_then(|()| file.sync_data())?;
    fs::rename(draft, path)?;
    // Not every system can sync a directory.
    let _ = File::open(super::directory::parent(path)).and_then(|it| it.sync_all());
    Ok(())
}
