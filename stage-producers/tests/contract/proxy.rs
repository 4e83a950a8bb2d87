use crate::{source::Source, support::*};
use std::{
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy},
    net::{TcpListener, TcpStream},
    sync::watch,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Link {
    Up,
    /// Connections are closed, and so are new ones.
    Cut,
    /// Connections stay open and carry nothing, for good. So do new ones.
    Silent,
}

/// A server of the test's own, behind a proxy.
pub struct Proxied {
    pub node: Node,
    pub address: String,
    link: watch::Sender<Link>,
    writes: Arc<AtomicUsize>,
}

impl Proxied {
    pub async fn start<S: Source>() -> Self {
        let (server, listener) =
            (S::FACTS.server.unwrap(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let address = listener.local_addr().unwrap().to_string();
        let node = Node::start(server.name, &(server.behind_proxy)(&address)).await;
        let (target, link, writes) =
            (node.address(server.port), watch::Sender::new(Link::Up), Arc::default());
        let proxied = Self { node, address, link: link.clone(), writes: Arc::clone(&writes) };
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, target.clone(), link.subscribe(), Arc::clone(&writes)));
            }
        });
        proxied
    }

    pub fn set(&self, link: Link) {
        self.link.send_replace(link);
    }

    /// How often clients have sent something.
    pub fn writes(&self) -> usize {
        self.writes.load(SeqCst)
    }
}

async fn relay(
    mut client: TcpStream,
    target: String,
    mut link: watch::Receiver<Link>,
    writes: Arc<AtomicUsize>,
) {
    let carry = async {
        let mut server = TcpStream::connect(target).await?;
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
            (client.split(), server.split());
        let upstream = async {
            let mut bytes = Vec::with_capacity(1 << 16);
            while from_client.read_buf(&mut bytes).await? > 0 {
                writes.fetch_add(1, SeqCst);
                to_server.write_all(&bytes).await?;
                bytes.clear();
            }
            Ok::<_, std::io::Error>(0)
        };
        tokio::select! {
            ended = upstream => ended,
            ended = copy(&mut from_server, &mut to_client) => ended,
        }
    };
    let mut carry = std::pin::pin!(carry);
    let fault = tokio::select! {
        biased;
        Ok(fault) = link.wait_for(|&it| it != Link::Up) => *fault,
        _ = &mut carry => return,
    };
    if fault == Link::Silent {
        pending().await
    }
}
