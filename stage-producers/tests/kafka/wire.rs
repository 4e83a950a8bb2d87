//! Requests with bytes that rdkafka cannot write, and panics on reading.

use crate::fixtures::*;
use stage_producers::kafka::Kafka;
use std::{
    io::{Read, Write},
    net::TcpStream,
};

fn text(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

/// Sends a request about partition 0, and checks the error code that its reply has for that.
fn request(topic: &Topic, [key, version]: [u8; 2], head: &[u8], tail: &[u8]) {
    let (name, one) = (text(topic.name.as_bytes()), [0, 0, 0, 1]);
    let partition = [&one[..], &name, &one, &[0; 4]].concat();
    let request =
        [&[0, key, 0, version][..], &one, &text(b"test"), head, &partition, tail].concat();
    let mut broker = TcpStream::connect(&topic.brokers).unwrap();
    broker.write_all(&sized(&request)).unwrap();
    let mut reply = vec![0; 8 + partition.len() + 2];
    broker.read_exact(&mut reply).unwrap();
    assert_eq!(reply[reply.len() - 2..], [0, 0]);
}

fn crc32c(bytes: &[u8]) -> u32 {
    let shift = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78);
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift))
}

#[tokio::test]
async fn metadata_that_is_not_utf_8_is_ignored() {
    let topic = Topic::new(1).await;
    topic.publish(0..5).await;
    topic.commit(0, "so that the group exists");
    let outsider = [text(topic.name.as_bytes()), vec![0xff; 4], text(b""), vec![0xff; 8]].concat();
    request(&topic, [8, 2], &outsider, &[&2_u64.to_be_bytes()[..], &text(b"\xff\xfe")].concat());
    let (_stage, mut probe) = probed(Kafka::new(topic.options())).await;
    assert_eq!(numbers(&take(&mut probe, 3).await), [2, 3, 4]);
}

#[tokio::test]
async fn a_header_name_that_is_not_utf_8_costs_only_that_header() {
    let topic = Topic::new(1).await;
    // Lengths are doubled, and 1 is null. It has the payload "0", and two headers.
    let record = b"\x1e\0\0\0\x01\x020\x04\x02\xff\x02x\x02a\x02b";
    let checked = [&[0; 6][..], &[0xff; 30], &[0, 0, 0, 1], record].concat();
    let batch = [&[0, 0, 0, 0, 2][..], &crc32c(&checked).to_be_bytes(), &checked].concat();
    let records = sized(&[&[0; 8][..], &sized(&batch)].concat());
    request(&topic, [0, 3], &[0xff, 0xff, 0, 1, 0, 0, 0x75, 0x30], &records);
    topic.publish(1..2).await;
    let (_stage, mut probe) = probed(Kafka::new(topic.options())).await;
    let got = take(&mut probe, 2).await;
    assert_eq!(numbers(&got), [0, 1]);
    assert_eq!(Vec::from_iter(got[0].data.headers()), [("a", Some(&b"b"[..]))]);
}
