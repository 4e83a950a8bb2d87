//! The socket under lapin, with a [`Filter`] on what it reads.

use super::{
    address::Address,
    frames::{Filter, HEARTBEAT_FRAME},
    inbound::Inbound,
    tls::Tls,
};
use async_rs::{Runtime, Tokio, traits::Reactor, util::RuntimeParts};
use futures::{AsyncRead, AsyncWrite, Stream, future::ready};
use lapin::{AsyncTcpStream, ConnectionProperties};
use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

type Socket = AsyncTcpStream<<Tokio as Reactor>::TcpStream>;

pub(super) async fn connect(
    address: &Address,
    tls: Option<Tls>,
    properties: ConnectionProperties,
    inbound: Inbound,
) -> lapin::Result<lapin::Connection> {
    let (tokio, place) = (Runtime::tokio_current(), address.uri.authority.clone());
    let dial = async move |_, _| {
        let addresses = tokio.to_socket_addrs((place.host.clone(), place.port));
        let mut socket = Socket::connect(&tokio, addresses).await?;
        if let Some(tls) = &tls {
            socket = tls.secure(socket).await?;
        }
        let filter = Filter::new(inbound.clone());
        Ok(AsyncTcpStream::Plain(Transport { socket, filter, filtered: Vec::new(), read: 0 }))
    };
    let runtime = Runtime::new(RuntimeParts::new(Tokio::current(), Timers(Tokio::current())));
    lapin::Connection::connector(address.uri.clone(), runtime, dial, properties).await
}

struct Transport {
    socket: Socket,
    filter: Filter,
    filtered: Vec<u8>,
    /// How much of that lapin has had.
    read: usize,
}

impl AsyncRead for Transport {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let Self { socket, filter, filtered, read } = self.get_mut();
        if *read == filtered.len() {
            let count = ready!(Pin::new(&mut *socket).poll_read(cx, buffer))?;
            if count == 0 {
                return Poll::Ready(Ok(0));
            }
            filtered.clear();
            *read = 0;
            filter.push(&buffer[..count], filtered);
            if filtered.is_empty() {
                // A busy broker sends no heartbeats, and lapin gives up on one that seems silent.
                filtered.extend(HEARTBEAT_FRAME);
            }
        }
        let count = buffer.len().min(filtered.len() - *read);
        buffer[..count].copy_from_slice(&filtered[*read..][..count]);
        *read += count;
        Poll::Ready(Ok(count))
    }
}

impl Transport {
    fn written(&self, count: usize) -> usize {
        self.filter.inbound().note_written(count);
        count
    }
}

impl AsyncWrite for Transport {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes).map_ok(|count| self.written(count))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket)
            .poll_write_vectored(cx, slices)
            .map_ok(|count| self.written(count))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_close(cx)
    }
}

/// lapin takes the type of its socket from its reactor. Given a way to dial, it uses only the timers.
#[derive(Clone, Debug)]
struct Timers(Tokio);

impl Reactor for Timers {
    type TcpStream = Transport;
    type Sleep = <Tokio as Reactor>::Sleep;

    fn sleep(&self, time: Duration) -> Self::Sleep {
        self.0.sleep(time)
    }

    fn interval(&self, period: Duration) -> impl Stream<Item = Instant> + Send + 'static {
        self.0.interval(period)
    }

    fn register<H>(
        &self,
        _: H,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + 'static> {
        Err::<Transport, _>(io::ErrorKind::Unsupported.into())
    }

    fn tcp_connect_addr(
        &self,
        _: SocketAddr,
    ) -> impl Future<Output = io::Result<Transport>> + Send + 'static {
        ready(Err(io::ErrorKind::Unsupported.into()))
    }
}
