//! The bytes of one log, decompressed if it is gzip.

use super::{
    Reading,
    gzip::{GZIP, Gzip},
};
use std::{
    fs::{self, File},
    io::{self, Cursor, Read},
    path::{Path, PathBuf},
    pin::Pin,
    sync::{Arc, atomic::Ordering},
    task::{Context, Poll, ready},
};
use tokio::{
    io::{AsyncRead, ReadBuf},
    sync::mpsc,
};

const CHUNK: usize = 64 * 1024;

/// The first bytes of formats that cannot be read, each with a command that unpacks it.
const UNSUPPORTED: [(&[u8], &str, &str); 5] = [
    (b"BZh", "bzip2", "bzcat"),
    (b"\xfd7zX", "xz", "xzcat"),
    (b"\x28\xb5\x2f\xfd", "zstd", "zstdcat"),
    (b"\x04\x22\x4d\x18", "lz4", "lz4cat"),
    (b"PK\x03\x04", "zip", "unzip -p"),
];

/// Fails if the log cannot be read. Gives its size, unless it is a pipe.
pub fn check(path: &Path) -> io::Result<Option<u64>> {
    if is_stdin(path) {
        return Ok(None);
    }
    let metadata = fs::metadata(path)?;
    if metadata.is_dir() {
        return Err(io::Error::other("it is a directory; name the logs in it"));
    }
    // Opening a pipe may wait, and what is read from one is gone.
    metadata.is_file().then(|| unpack(File::open(path)?).map(|_| metadata.len())).transpose()
}

fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn unpack(mut raw: impl Read + 'static) -> io::Result<Box<dyn Read>> {
    let mut head = Vec::new();
    raw.by_ref().take(4).read_to_end(&mut head)?;
    if let Some((_, format, command)) = UNSUPPORTED.iter().find(|it| head.starts_with(it.0)) {
        let fix = format!("pipe it through `{command}`, and give `-` as the file");
        return Err(io::Error::other(format!("it is a {format} file; {fix}")));
    }
    let is_gzip = head.starts_with(GZIP);
    let whole = Cursor::new(head).chain(raw);
    Ok(if is_gzip { Box::new(Gzip::new(whole)) } else { Box::new(whole) })
}

struct Counted<R>(R, Arc<Reading>);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.bytes.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}

/// Reads on a thread of its own. A read from a pipe may never return, and on one of tokio's
/// blocking threads it would keep the process from ending.
pub struct Reader {
    chunks: mpsc::Receiver<io::Result<Vec<u8>>>,
    chunk: Cursor<Vec<u8>>,
}

impl Reader {
    pub fn spawn(path: PathBuf, reading: Arc<Reading>) -> io::Result<Self> {
        let (sender, chunks) = mpsc::channel(1);
        std::thread::Builder::new().name("ingest-reader".into()).spawn(move || {
            if let Err(error) = send_chunks(&path, reading, &sender) {
                let name =
                    if is_stdin(&path) { "standard input".into() } else { path.to_string_lossy() };
                let _ = sender.blocking_send(Err(io::Error::other(format!("{name}: {error}"))));
            }
        })?;
        Ok(Self { chunks, chunk: Cursor::default() })
    }
}

fn send_chunks(
    path: &Path,
    reading: Arc<Reading>,
    sender: &mpsc::Sender<io::Result<Vec<u8>>>,
) -> io::Result<()> {
    let raw: Box<dyn Read> =
        if is_stdin(path) { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let (mut log, mut buffer) = (unpack(Counted(raw, reading))?, vec![0; CHUNK]);
    loop {
        let count = match log.read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            count => count?,
        };
        if count == 0 || sender.blocking_send(Ok(buffer[..count].to_vec())).is_err() {
            return Ok(());
        }
    }
}

impl AsyncRead for Reader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 {
            let next = ready!(self.chunks.poll_recv(context)).transpose()?;
            self.chunk = Cursor::new(next.unwrap_or_default());
        }
        Pin::new(&mut self.chunk).poll_read(context, buffer)
    }
}
