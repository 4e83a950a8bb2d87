use crate::fixtures::MS;
use parking_lot::Mutex;
use stage_producers::rabbitmq::{Connection, Options, lapin::uri::AMQPUri};
use std::{future::pending, sync::Arc};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Link {
    Up,
    /// Connections are closed, and so are new ones.
    Cut,
    /// Connections stay open and carry nothing, for good. New ones work.
    Swallowed,
}

/// Stands between a producer and the broker.
pub struct Proxy {
    pub port: u16,
    link: watch::Sender<Link>,
    sent: Arc<Mutex<Vec<u8>>>,
    downstream: watch::Sender<Downstream>,
}

/// What is done to the bytes on their way to the client.
#[derive(Default)]
struct Downstream {
    is_throttled: bool,
    injected: Vec<u8>,
}

pub fn frame(kind: u8, channel: u8, payload: &[u8]) -> Vec<u8> {
    [&[kind, 0, channel][..], &(payload.len() as u32).to_be_bytes(), payload, &[0xce]].concat()
}

impl Proxy {
    pub async fn start(url: &str) -> Self {
        let broker = url.parse::<AMQPUri>().unwrap().authority;
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let (sent, downstream) = Default::default();
        let proxy = Self { port, link: watch::Sender::new(Link::Up), sent, downstream };
        let (link, sent, down) = (proxy.link.clone(), proxy.sent.clone(), proxy.downstream.clone());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                if *link.borrow() != Link::Cut
                    && let Ok(server) = TcpStream::connect((&*broker.host, broker.port)).await
                {
                    tokio::spawn(relay(
                        client,
                        server,
                        link.subscribe(),
                        sent.clone(),
                        down.subscribe(),
                    ));
                }
            }
        });
        proxy
    }

    /// What to merge into a producer's options, for it to connect through this.
    pub fn options(&self) -> Options {
        Options::new()
            .connection(Connection::new().host("127.0.0.1").port(self.port).heartbeat(MS * 1000))
    }

    pub fn set(&self, link: Link) {
        self.link.send_replace(link);
    }

    /// From now on the client gets about 100 kB a second.
    pub fn throttle(&self) {
        self.downstream.send_modify(|it| *it = Downstream { is_throttled: true, injected: vec![] });
    }

    /// Sends bytes to a client that is receiving nothing else.
    pub fn inject(&self, bytes: &[u8]) {
        self.downstream.send_modify(|it| it.injected = bytes.into());
    }

    pub fn has_carried(&self, text: &str) -> bool {
        self.sent.lock().windows(text.len()).any(|window| window == text.as_bytes())
    }

    /// The client's acks (80), rejects (90) and nacks (120), each with its tag and its flags.
    pub fn settlements(&self) -> Vec<(u8, u64, u8)> {
        let sent = self.sent.lock();
        let frames = sent.windows(14).filter(|it| it[13] == 0xce && it[..3] == [0, 60, 0]);
        let frames = frames.filter(|it| [80, 90, 120].contains(&it[3]));
        frames
            .map(|it| (it[3], u64::from_be_bytes(it[4..12].try_into().unwrap()), it[12]))
            .collect()
    }
}

async fn relay(
    mut client: TcpStream,
    mut server: TcpStream,
    mut link: watch::Receiver<Link>,
    sent: Arc<Mutex<Vec<u8>>>,
    mut down: watch::Receiver<Downstream>,
) {
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), server.split());
    let upstream = async {
        let mut bytes = Vec::new();
        while from_client.read_buf(&mut bytes).await? > 0 {
            to_server.write_all(&bytes).await?;
            sent.lock().append(&mut bytes);
        }
        Ok::<_, std::io::Error>(())
    };
    let downstream = async {
        let mut buffer = [0; 2000];
        loop {
            let bytes = tokio::select! {
                count = from_server.read(&mut buffer) => match count? {
                    0 => return Ok::<_, std::io::Error>(()),
                    count => buffer[..count].to_vec(),
                },
                Ok(()) = down.changed() => down.borrow().injected.clone(),
            };
            to_client.write_all(&bytes).await?;
            if down.borrow().is_throttled {
                tokio::time::sleep(MS * 20).await;
            }
        }
    };
    tokio::select! {
        _ = upstream => return,
        _ = downstream => return,
        _ = link.changed() => {}
    }
    if *link.borrow() == Link::Swallowed {
        pending().await
    }
}
