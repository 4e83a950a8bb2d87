use crate::SECOND;
use std::{error::Error, io, sync::Arc};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Notify,
    time::{Instant, sleep},
};

/// Stands between the pipeline and the broker.
pub struct Proxy {
    pub port: u16,
    cut: Arc<Notify>,
}

impl Proxy {
    pub async fn start(url: &str) -> Result<Self, Box<dyn Error>> {
        let broker = url.parse::<lapin::uri::AMQPUri>()?.authority;
        let (listener, cut) = (TcpListener::bind("127.0.0.1:0").await?, Arc::new(Notify::new()));
        let proxy = Self { port: listener.local_addr()?.port(), cut: cut.clone() };
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let Ok(mut server) = TcpStream::connect((&*broker.host, broker.port)).await else {
                    continue;
                };
                let cut = cut.clone();
                tokio::spawn(async move {
                    tokio::select! {
                        _ = tokio::io::copy_bidirectional(&mut client, &mut server) => {}
                        () = cut.notified() => {}
                    }
                });
            }
        });
        Ok(proxy)
    }

    /// Every few seconds cuts the connection, or kills and restarts the broker. Gives both counts.
    pub async fn inflict_until(&self, end: Instant) -> io::Result<(u32, u32)> {
        let (mut cuts, mut kills) = (0, 0);
        while Instant::now() + SECOND * 15 < end {
            sleep(SECOND * fastrand::u32(5..15)).await;
            if (cuts + kills) % 6 < 5 {
                self.cut.notify_waiters();
                cuts += 1;
                continue;
            }
            crate::restart("rabbitmq").await?;
            kills += 1;
        }
        Ok((cuts, kills))
    }
}
