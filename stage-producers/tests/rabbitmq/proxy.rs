use crate::fixtures::MS;
use parking_lot::Mutex;
use stage_producers::rabbitmq::{Connection, Options, lapin::uri::AMQPUri};
use std::{future::pending, sync::Arc};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy},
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
}

impl Proxy {
    pub async fn start(url: &str) -> Self {
        let broker = url.parse::<AMQPUri>().unwrap().authority;
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let proxy = Self { port, link: watch::Sender::new(Link::Up), sent: Arc::default() };
        let (link, sent) = (proxy.link.clone(), proxy.sent.clone());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                if *link.borrow() != Link::Cut
                    && let Ok(server) = TcpStream::connect((&*broker.host, broker.port)).await
                {
                    tokio::spawn(relay(client, server, link.subscribe(), sent.clone()));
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
    tokio::select! {
        _ = upstream => return,
        _ = copy(&mut from_server, &mut to_client) => return,
        _ = link.changed() => {}
    }
    if *link.borrow() == Link::Swallowed {
        pending().await
    }
}
