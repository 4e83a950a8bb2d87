use stage_core::Failure;
use std::{
    fmt,
    io::{self, Read},
    path::{Path, PathBuf},
    pin::Pin,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    sync::{mpsc, oneshot},
};

const CHUNK: usize = 64 * 1024;

/// Standard input, as the source of [`lines`](crate::lines).
#[derive(Clone, Copy, Debug, Default)]
pub struct Stdin;

/// Where [`lines`](crate::lines) reads: any path, or [`Stdin`], converts into it.
#[derive(Debug)]
pub struct LineSource(pub(super) Input);

impl<P: AsRef<Path>> From<P> for LineSource {
    fn from(path: P) -> Self {
        Self(Input::Unopened(Some(path.as_ref().to_owned())))
    }
}

impl From<Stdin> for LineSource {
    fn from(_: Stdin) -> Self {
        Self(Input::Unopened(None))
    }
}

pub(super) enum Input {
    /// `None` is standard input.
    Unopened(Option<PathBuf>),
    File(PathBuf, tokio::fs::File),
    Pipe(String, Pipe),
    Reader(Pin<Box<dyn AsyncRead + Send>>),
}

impl Input {
    pub(super) async fn open(&mut self) -> Result<(), Failure> {
        let Self::Unopened(path) = self else { return Ok(()) };
        let Some(path) = path.clone() else {
            *self = Self::Pipe("standard input".into(), Pipe::new(|| Ok(io::stdin()))?);
            return Ok(());
        };
        let name = path.display().to_string();
        let refused = |error: io::Error| {
            Failure::permanent(io::Error::new(error.kind(), format!("cannot open {name}: {error}")))
        };
        let kind = tokio::fs::metadata(&path).await.map_err(refused)?;
        *self = if kind.is_dir() {
            return Err(refused(io::ErrorKind::IsADirectory.into()));
        } else if kind.is_file() {
            Self::File(path.clone(), tokio::fs::File::open(path).await.map_err(refused)?)
        } else {
            Self::Pipe(name, Pipe::new(|| std::fs::File::open(path))?)
        };
        Ok(())
    }

    pub(super) fn is_file(&self) -> bool {
        matches!(self, Self::File(..))
    }

    /// Replaces `chunk` with the next bytes, or none at the end. Cancelling it loses nothing.
    pub(super) async fn read(&mut self, chunk: &mut Vec<u8>) -> io::Result<()> {
        chunk.clear();
        chunk.reserve_exact(CHUNK);
        let read = match self {
            Self::Unopened(_) => Err(io::ErrorKind::NotConnected.into()),
            Self::File(_, file) => file.read_buf(chunk).await.map(drop),
            Self::Pipe(_, pipe) => pipe.read().await.map(|bytes| *chunk = bytes),
            Self::Reader(reader) => reader.read_buf(chunk).await.map(drop),
        };
        read.map_err(|error| io::Error::new(error.kind(), format!("cannot read {self:?}: {error}")))
    }
}

impl fmt::Debug for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unopened(Some(path)) | Self::File(path, _) => path.display().fmt(f),
            Self::Unopened(None) => f.write_str("standard input"),
            Self::Pipe(name, _) => f.write_str(name),
            Self::Reader(_) => f.write_str("the input"),
        }
    }
}

type Reply = io::Result<Vec<u8>>;

/// Reads on a thread of its own. A read from a pipe or terminal may never return, and on one of
/// tokio's blocking threads it would keep the runtime, and so the process, from ending.
pub(super) struct Pipe {
    requests: mpsc::UnboundedSender<oneshot::Sender<Reply>>,
    pending: Option<oneshot::Receiver<Reply>>,
}

impl Pipe {
    fn new<R: Read>(open: impl FnOnce() -> io::Result<R> + Send + 'static) -> io::Result<Self> {
        let (requests, mut asked) = mpsc::unbounded_channel::<oneshot::Sender<Reply>>();
        std::thread::Builder::new().name("stage-lines".into()).spawn(move || {
            let mut reader = open();
            while let Some(reply) = asked.blocking_recv() {
                let _ = reply.send(match &mut reader {
                    Ok(reader) => read_chunk(reader),
                    Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
                });
            }
        })?;
        Ok(Self { requests, pending: None })
    }

    async fn read(&mut self) -> Reply {
        let pending = self.pending.get_or_insert_with(|| {
            let (reply, pending) = oneshot::channel();
            let _ = self.requests.send(reply);
            pending
        });
        let reply = pending.await;
        self.pending = None;
        reply.map_err(io::Error::other)?
    }
}

fn read_chunk(reader: &mut impl Read) -> Reply {
    let mut bytes = vec![0; CHUNK];
    loop {
        match reader.read(&mut bytes) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            count => {
                bytes.truncate(count?);
                return Ok(bytes);
            }
        }
    }
}
