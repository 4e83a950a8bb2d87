//! Messages that other clients can publish, and lapin can neither write nor read.

use crate::{fixtures::*, proxy::frame};
use stage_producers::rabbitmq::{Binding, Consume, RabbitMq, Value, lapin::uri::AMQPUri};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

fn short(bytes: &[u8]) -> Vec<u8> {
    [&[bytes.len() as u8], bytes].concat()
}

fn long(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

/// Just enough of AMQP to publish any bytes.
struct Publisher(TcpStream);

impl Publisher {
    async fn connect() -> Self {
        let AMQPUri { authority, vhost, .. } = url().parse().unwrap();
        let mut it = Self(TcpStream::connect((authority.host, authority.port)).await.unwrap());
        it.exchange(b"AMQP\0\0\x09\x01").await;
        let login = format!("\0{}\0{}", authority.userinfo.username, authority.userinfo.password);
        let start = [
            vec![0, 10, 0, 11],
            long(b""),
            short(b"PLAIN"),
            long(login.as_bytes()),
            short(b"en_US"),
        ];
        let tune = it.exchange(&frame(1, 0, &start.concat())).await;
        let tune_ok = frame(1, 0, &[&[0, 10, 0, 31], &tune[4..]].concat());
        let open = frame(1, 0, &[vec![0, 10, 0, 40], short(vhost.as_bytes()), vec![0, 0]].concat());
        it.exchange(&[tune_ok, open].concat()).await;
        it.exchange(&frame(1, 1, &[0, 20, 0, 10, 0])).await;
        it.exchange(&frame(1, 1, &[0, 85, 0, 10, 0])).await;
        it
    }

    /// Sends bytes, and gives the payload of the next frame.
    async fn exchange(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.0.write_all(bytes).await.unwrap();
        self.0.read_exact(&mut [0; 3]).await.unwrap();
        let mut payload = vec![0; self.0.read_u32().await.unwrap() as usize + 1];
        self.0.read_exact(&mut payload).await.unwrap();
        payload.pop();
        payload
    }

    async fn publish(&mut self, exchange: &str, key: &[u8], properties: &[u8], body: u8) {
        let method = [vec![0, 60, 0, 40, 0, 0], short(exchange.as_bytes()), short(key), vec![0]];
        let header = [&[0, 60, 0, 0][..], &1_u64.to_be_bytes(), properties];
        let frames = [(1, method.concat()), (2, header.concat()), (3, vec![b'0' + body])];
        let reply = self.exchange(&frames.map(|(kind, it)| frame(kind, 1, &it)).concat()).await;
        assert_eq!(reply[..4], [0, 60, 0, 80], "{}", String::from_utf8_lossy(&reply));
    }
}

#[tokio::test]
async fn any_envelope_is_delivered_with_its_bytes_and_costs_its_neighbours_nothing() {
    let entry = |name: &[u8], kind, bytes: &[u8]| [short(name), vec![kind], long(bytes)].concat();
    let headers = |table: &[u8]| [vec![0x20, 0], long(table)].concat();
    let deep = (0..500).fold(Vec::new(), |inner, _| entry(b"in", b'F', &inner));
    let odd_name = [entry(b"\xff", b'S', b"a"), entry(b"plain", b'S', b"b")].concat();
    let properties = [
        vec![0, 0],
        [vec![0x04, 0], short(b"\xff\0id")].concat(),
        [vec![0x80, 0x80], short(b"text/\xfe"), short(b"m1")].concat(),
        headers(&odd_name),
        headers(&deep),
        headers(&entry(b"large", b'S', &[b'x'; 100_000])),
        vec![0, 0],
    ];
    for queue in [TestQueue::new().await, TestQueue::limited().await.0] {
        let mut publisher = Publisher::connect().await;
        for (body, properties) in (0..).zip(&properties) {
            publisher.publish("", queue.name.as_bytes(), properties, body).await;
        }
        let options = queue.options().connection(format!("{}?frame_max=8192", url()));
        let (stage, mut probe) = probed(RabbitMq::new(options)).await;
        let got = take(&mut probe, 7).await;
        assert_eq!((numbers(&got), stage.stats().last_error), (Vec::from_iter(0..7), None));
        let raw = Vec::from_iter(got.iter().map(|it| Vec::from_iter(it.data.raw.keys()).len()));
        assert_eq!(raw, [0, 1, 1, 1, 1, 0, 0]);

        let data = |index: usize| &got[index].data;
        assert_eq!(data(1).correlation_id.as_deref(), Some("\u{fffd}\0id"));
        assert_eq!(data(1).raw["correlation_id"], b"\xff\0id");
        assert_eq!(data(2).raw["content_type"], b"text/\xfe");
        assert_eq!(data(2).message_id.as_deref(), Some("m1"));
        assert_eq!(data(3).headers["plain"].as_str(), Some("b"));
        assert!(matches!(data(4).headers["in"], Value::Table(_)) && data(4).raw["headers"] == deep);
        assert_eq!(data(5).headers["large"].as_str().map(str::len), Some(100_000));
    }
}

#[tokio::test]
async fn a_routing_key_can_be_any_bytes() {
    let queue = TestQueue::new().await;
    let options = queue.options().binding(Binding::new("amq.fanout", ""));
    let (_stage, mut probe) = probed(RabbitMq::new(options)).await;
    Publisher::connect().await.publish("amq.fanout", b"a\xff", &[0, 0], 1).await;
    let got = take(&mut probe, 1).await.remove(0).data;
    assert_eq!((&*got.routing_key, &*got.raw["routing_key"]), ("a\u{fffd}", &b"a\xff"[..]));
    queue.delete().await;
}

#[tokio::test]
async fn a_body_comes_whole_in_any_number_of_frames() {
    let queue = TestQueue::new().await;
    // A frame of 8,192 bytes holds 8,184 of a body.
    let bodies = [0, 1, 8183, 8184, 8185, 0, 2 * 8184, 3_000_000]
        .map(|size| String::from_iter(('a'..='w').cycle().take(size)));
    for body in &bodies {
        queue.publish_to("", &queue.name, body.clone(), Default::default()).await.unwrap();
    }
    let options = queue.options().connection(format!("{}?frame_max=8192", url()));
    let (_stage, mut probe) =
        probed(RabbitMq::new(options.consume(Consume::new().consumer_tag("é")))).await;
    for ((got, body), tag) in take(&mut probe, bodies.len()).await.iter().zip(bodies).zip(1..) {
        assert!(got.data.body == body.as_bytes(), "the body of {} bytes", body.len());
        assert_eq!((got.data.delivery_tag, &*got.data.consumer_tag), (tag, "é"));
    }
}
