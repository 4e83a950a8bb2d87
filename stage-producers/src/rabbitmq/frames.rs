//! Takes deliveries out of the bytes that lapin reads.
//!
//! RabbitMQ passes on whatever a publisher wrote: names that are not UTF-8, tables of any depth, and
//! header frames of any size. lapin drops the connection on each of these, and so on every
//! redelivery. Deliveries are therefore read here, and lapin is shown the other frames.

use super::inbound::{Encoded, Inbound};
use std::{collections::BTreeMap, mem};

const METHOD: u8 = 1;
const HEADER: u8 = 2;
const BODY: u8 = 3;
const HEARTBEAT: u8 = 8;
const END: u8 = 0xce;
/// A frame's type, channel and size.
const PREFIX: usize = 7;
const BASIC_DELIVER: [u8; 4] = [0, 60, 0, 60];
/// No RabbitMQ takes a larger message, so no more is reserved for one.
const LARGEST_BODY: u64 = 512 << 20;

pub(super) const HEARTBEAT_FRAME: [u8; PREFIX + 1] = [HEARTBEAT, 0, 0, 0, 0, 0, 0, END];

/// Filters the bytes of one connection, however they are cut.
pub(super) struct Filter {
    inbound: Inbound,
    /// The beginning of a frame that is not yet understood.
    frame: Vec<u8>,
    /// How many more bytes pass unchanged.
    passing: usize,
    /// The watched channels that have deliveries under way.
    channels: BTreeMap<u16, Assembler>,
}

impl Filter {
    pub(super) fn new(inbound: Inbound) -> Self {
        Self { inbound, frame: Vec::new(), passing: 0, channels: BTreeMap::new() }
    }

    pub(super) fn inbound(&self) -> &Inbound {
        &self.inbound
    }

    /// The deliveries are handed over when this returns, and so before lapin sees what follows them.
    pub(super) fn push(&mut self, mut input: &[u8], out: &mut Vec<u8>) {
        let mut counted = 0;
        while !input.is_empty() {
            if self.passing > 0 {
                let passed = take(&mut input, self.passing);
                out.extend_from_slice(passed);
                self.passing -= passed.len();
                counted += passed.len();
                continue;
            }
            let missing = PREFIX.saturating_sub(self.frame.len());
            self.frame.extend_from_slice(take(&mut input, missing));
            let Some(&[kind, high, low, ref size @ ..]) = self.frame.first_chunk::<PREFIX>() else {
                break;
            };
            let length = (u32::from_be_bytes(*size) as usize).saturating_add(PREFIX + 1);
            let channel = u16::from_be_bytes([high, low]);
            let is_frame = matches!(kind, METHOD | HEADER | BODY);
            let is_watched = is_frame
                && (self.channels.contains_key(&channel) || self.inbound.is_watched(channel));
            if is_watched || kind == HEARTBEAT {
                let more = take(&mut input, length - self.frame.len());
                self.frame.extend_from_slice(more);
                counted += if is_watched { more.len() } else { 0 };
                if self.frame.len() < length {
                    break;
                }
                let assembler = is_watched.then(|| self.channels.entry(channel).or_default());
                if assembler.and_then(|it| it.add(&self.frame)).is_none() {
                    out.extend_from_slice(&self.frame);
                }
                self.frame.clear();
            } else {
                // What is no frame at all is for lapin to complain of.
                self.passing = if is_frame { length - PREFIX } else { usize::MAX };
                out.append(&mut self.frame);
            }
        }
        self.inbound.note_read(counted);
        self.channels.retain(|&channel, Assembler { begun, whole, .. }| {
            if !whole.is_empty() {
                self.inbound.deliver(channel, mem::take(whole));
            }
            begun.is_some()
        });
    }
}

/// Joins one channel's frames into deliveries. Each is a method, a header and then parts of a body.
#[derive(Default)]
struct Assembler {
    begun: Option<Encoded>,
    /// The size of that one's body, once its header has come.
    size: Option<u64>,
    whole: Vec<Encoded>,
}

impl Assembler {
    /// Gives `None` for a frame that is no part of a delivery.
    fn add(&mut self, frame: &[u8]) -> Option<()> {
        let payload = frame[PREFIX..].strip_suffix(&[END])?;
        match (frame[0], &mut self.begun, self.size) {
            (METHOD, ..) => (self.begun, self.size) = (begin(payload), None),
            (HEADER, Some(begun), None) => {
                // The class and the weight come first.
                let (size, properties) = payload.get(4..)?.split_first_chunk()?;
                let size = *self.size.insert(u64::from_be_bytes(*size));
                begun.envelope.extend_from_slice(properties);
                begun.body.reserve_exact(size.min(LARGEST_BODY) as usize);
            }
            (BODY, Some(begun), Some(_)) => begun.body.extend_from_slice(payload),
            _ => return None,
        }
        let length = self.begun.as_ref()?.body.len() as u64;
        if self.size.is_some_and(|size| length >= size) {
            self.whole.extend(self.begun.take());
        }
        Some(())
    }
}

/// Reads a method, if it is `basic.deliver`.
fn begin(method: &[u8]) -> Option<Encoded> {
    let (&length, rest) = method.strip_prefix(&BASIC_DELIVER)?.split_first()?;
    let (consumer_tag, rest) = rest.split_at_checked(length.into())?;
    let (delivery_tag, rest) = rest.split_first_chunk()?;
    let (flags, names) = rest.split_first()?;
    let mut envelope = Vec::with_capacity(names.len() + 32);
    envelope.extend_from_slice(names);
    Some(Encoded {
        consumer_tag: String::from_utf8_lossy(consumer_tag).into(),
        delivery_tag: u64::from_be_bytes(*delivery_tag),
        redelivered: flags & 1 == 1,
        envelope,
        body: Vec::new(),
    })
}

fn take<'a>(input: &mut &'a [u8], most: usize) -> &'a [u8] {
    let taken;
    (taken, *input) = input.split_at(most.min(input.len()));
    taken
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures::{FutureExt, StreamExt};
    use std::{collections::VecDeque, iter};

    fn frame(kind: u8, channel: u8, parts: &[&[u8]]) -> Vec<u8> {
        let payload = parts.concat();
        [&[kind, 0, channel][..], &(payload.len() as u32).to_be_bytes(), &payload, &[END]].concat()
    }

    /// A delivery, its method, and the frames of its content. A fifth of the bodies are empty.
    fn delivery(random: &mut fastrand::Rng, channel: u8) -> (Encoded, Vec<u8>, Vec<Vec<u8>>) {
        let (delivery_tag, redelivered) = (random.u64(..), random.bool());
        let (size, part) = (random.usize(0..5) * random.usize(1..80), random.usize(1..400));
        let mut bytes = |count| Vec::from_iter((0..count).map(|_| random.u8(..)));
        let (names, properties, body) = (bytes(part % 40), bytes(part), bytes(size));
        let tags = [&b"\x02ct"[..], &delivery_tag.to_be_bytes(), &[redelivered.into()]].concat();
        let method = frame(METHOD, channel, &[&BASIC_DELIVER, &tags, &names]);
        let header = [&[0, 60, 0, 0][..], &(size as u64).to_be_bytes(), &properties];
        let parts = body.chunks(part).map(|part| frame(BODY, channel, &[part]));
        let content = iter::once(frame(HEADER, channel, &header)).chain(parts).collect();
        let (consumer_tag, envelope) = ("ct".into(), [names, properties].concat());
        (Encoded { consumer_tag, delivery_tag, redelivered, envelope, body }, method, content)
    }

    /// Channels 1 and 2 are watched, and 3 is not. Their frames are interleaved.
    #[test]
    fn only_deliveries_of_watched_channels_are_taken_however_the_bytes_are_cut() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            // Each frame, and whether lapin should see it.
            let mut queues: [VecDeque<(Vec<u8>, bool)>; 4] = Default::default();
            let mut delivered: [Vec<Encoded>; 4] = Default::default();
            for _ in 0..20 {
                let channel = random.u8(1..4);
                let (encoded, mut method, content) = delivery(&mut random, channel);
                // A `basic.return` has content too.
                let is_return = random.u8(0..5) == 0;
                if is_return {
                    method[PREFIX + 3] = 50;
                } else {
                    delivered[usize::from(channel)].push(encoded);
                }
                let frames = iter::once(method).chain(content);
                queues[usize::from(channel)]
                    .extend(frames.map(|it| (it, is_return || channel == 3)));
                queues[0].push_back((HEARTBEAT_FRAME.into(), true));
            }
            let (mut sent, mut expected) = (Vec::new(), Vec::new());
            while queues.iter().any(|queue| !queue.is_empty()) {
                if let Some((frame, is_seen)) = queues[random.usize(..4)].pop_front() {
                    expected.extend_from_slice(if is_seen { &frame } else { &[] });
                    sent.extend(frame);
                }
            }
            let (inbound, mut out, mut rest) = (Inbound::default(), Vec::new(), &sent[..]);
            let watched = [1, 2].map(|channel| inbound.watch(channel));
            let mut filter = Filter::new(inbound.clone());
            while !rest.is_empty() {
                let most = random.choice([1, 3, 20, 900]).unwrap();
                filter.push(take(&mut rest, random.usize(1..=most)), &mut out);
            }
            assert!(out == expected, "seed {seed}");
            for (mut groups, delivered) in watched.into_iter().zip(&delivered[1..]) {
                let taken = iter::from_fn(|| groups.next().now_or_never()?).flatten();
                assert_eq!(&Vec::from_iter(taken), delivered, "seed {seed}");
            }
            let progress = inbound.progress();
            filter.push(&HEARTBEAT_FRAME, &mut out);
            assert_eq!(inbound.progress(), progress, "seed {seed}");
        }
    }
}
