//! Takes the envelopes of deliveries out of the bytes that lapin reads.
//!
//! RabbitMQ passes on whatever a publisher wrote: names that are not UTF-8, tables of any depth, and
//! header frames of any size. lapin drops the connection on each of these, and so on every
//! redelivery. It is therefore shown deliveries with no exchange, routing key or properties.

use parking_lot::Mutex;
use std::{
    collections::{HashMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

const METHOD: u8 = 1;
const HEADER: u8 = 2;
const BODY: u8 = 3;
const HEARTBEAT: u8 = 8;
const END: u8 = 0xce;
/// A frame's type, channel and size.
const PREFIX: usize = 7;
const BASIC_DELIVER: [u8; 4] = [0, 60, 0, 60];
/// A header's class, weight and body size, which its properties follow.
const BEFORE_PROPERTIES: usize = 12;

/// What the transport of one connection has seen. Clones share it.
#[derive(Clone, Default)]
pub(super) struct Inbound(Arc<Shared>);

#[derive(Default)]
struct Shared {
    channels: Mutex<HashMap<u16, Envelopes>>,
    bytes: AtomicU64,
}

/// Each is a delivery tag, with the exchange, routing key and properties as they were on the wire.
#[derive(Default)]
struct Envelopes {
    /// It awaits its header frame.
    begun: Option<(u64, Vec<u8>)>,
    whole: VecDeque<(u64, Vec<u8>)>,
}

impl Inbound {
    /// Keeps the envelopes of this channel from now on, and forgets those of an earlier one.
    pub(super) fn watch(&self, channel: u16) {
        self.0.channels.lock().insert(channel, Envelopes::default());
    }

    pub(super) fn take_envelope(&self, channel: u16, tag: u64) -> Option<Vec<u8>> {
        let mut channels = self.0.channels.lock();
        let whole = &mut channels.get_mut(&channel)?.whole;
        whole.remove(whole.iter().position(|it| it.0 == tag)?).map(|it| it.1)
    }

    /// The socket has taken so many bytes at once. It would take a few from a dead link too.
    pub(super) fn note_written(&self, count: usize) {
        if count >= 4096 {
            self.0.bytes.fetch_add(count as u64, Relaxed);
        }
    }

    /// A count that grows whenever the broker sends anything but a heartbeat, or takes a large write.
    pub(super) fn progress(&self) -> u64 {
        self.0.bytes.load(Relaxed)
    }
}

/// Filters the bytes of one connection, however they are cut.
pub(super) struct Filter {
    inbound: Inbound,
    /// The beginning of a frame that is not yet understood.
    frame: Vec<u8>,
    /// How many more bytes pass unchanged.
    passing: usize,
}

impl Filter {
    pub(super) fn new(inbound: Inbound) -> Self {
        Self { inbound, frame: Vec::new(), passing: 0 }
    }

    pub(super) fn inbound(&self) -> &Inbound {
        &self.inbound
    }

    pub(super) fn push(&mut self, mut input: &[u8], out: &mut Vec<u8>) {
        let (shared, mut counted) = (&*self.inbound.0, 0);
        let mut channels = shared.channels.lock();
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
            let envelopes = channels.get_mut(&u16::from_be_bytes([high, low]));
            if kind == HEARTBEAT || matches!(kind, METHOD | HEADER) && envelopes.is_some() {
                let more = take(&mut input, length - self.frame.len());
                self.frame.extend_from_slice(more);
                counted += if kind == HEARTBEAT { 0 } else { more.len() };
                if self.frame.len() < length {
                    break;
                }
                if envelopes.and_then(|it| it.strip(&self.frame, out)).is_none() {
                    out.extend_from_slice(&self.frame);
                }
                self.frame.clear();
            } else {
                // What is no frame at all is for lapin to complain of.
                let is_frame = matches!(kind, METHOD | HEADER | BODY);
                self.passing = if is_frame { length - PREFIX } else { usize::MAX };
                out.append(&mut self.frame);
            }
        }
        shared.bytes.fetch_add(counted as u64, Relaxed);
    }
}

impl Envelopes {
    /// If the frame has a part of an envelope, keeps that and writes the frame without it.
    fn strip(&mut self, frame: &[u8], out: &mut Vec<u8>) -> Option<()> {
        let payload = frame[PREFIX..].strip_suffix(&[END])?;
        let kept = if frame[0] == METHOD {
            // The consumer's tag, the delivery's, and whether it is a redelivery.
            let tag_at = 5 + usize::from(*payload.strip_prefix(&BASIC_DELIVER)?.first()?);
            let (kept, names) = payload.split_at_checked(tag_at + 9)?;
            let mut envelope = Vec::with_capacity(names.len() + 32);
            envelope.extend_from_slice(names);
            self.begun = Some((u64::from_be_bytes(*kept[tag_at..].first_chunk()?), envelope));
            kept
        } else {
            let (kept, properties) = payload.split_at_checked(BEFORE_PROPERTIES)?;
            let (tag, mut envelope) = self.begun.take()?;
            envelope.extend_from_slice(properties);
            self.whole.push_back((tag, envelope));
            kept
        };
        // Two zeros are two empty names, or flags for no properties.
        let size = (kept.len() as u32 + 2).to_be_bytes();
        for part in [&frame[..3], &size, kept, &[0, 0, END]] {
            out.extend_from_slice(part);
        }
        Some(())
    }
}

fn take<'a>(input: &mut &'a [u8], most: usize) -> &'a [u8] {
    let taken;
    (taken, *input) = input.split_at(most.min(input.len()));
    taken
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, channel: u8, parts: &[&[u8]]) -> Vec<u8> {
        let payload = parts.concat();
        [&[kind, 0, channel][..], &(payload.len() as u32).to_be_bytes(), &payload, &[END]].concat()
    }

    /// The model writes each delivery twice: as it is sent, and as lapin should see it.
    #[test]
    fn only_envelopes_of_watched_channels_are_taken_however_the_bytes_are_cut() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut sent, mut expected, mut envelopes) = (Vec::new(), Vec::new(), Vec::new());
            for tag in 1..20_u64 {
                let mut bytes =
                    |most| Vec::from_iter((0..random.usize(2..most)).map(|_| random.u8(..)));
                let (names, properties, body) = (bytes(40), bytes(300), bytes(300));
                let channel = random.u8(1..3);
                let deliver =
                    [&BASIC_DELIVER[..], &[2, b'c', b't'], &tag.to_be_bytes(), &[1]].concat();
                let write = |to: &mut Vec<u8>, names: &[u8], properties: &[u8]| {
                    to.extend(frame(METHOD, channel, &[&deliver, names]));
                    to.extend(frame(HEARTBEAT, 0, &[]));
                    to.extend(frame(HEADER, channel, &[&[7; BEFORE_PROPERTIES], properties]));
                    to.extend(frame(BODY, channel, &[&body]));
                    to.extend(frame(METHOD, channel, &[&[0, 60, 0, 31], &body]));
                };
                write(&mut sent, &names, &properties);
                if channel == 1 {
                    write(&mut expected, &[0, 0], &[0, 0]);
                } else {
                    write(&mut expected, &names, &properties);
                }
                envelopes.push((tag, (channel == 1).then(|| [names, properties].concat())));
            }
            let (inbound, mut out, mut rest) = (Inbound::default(), Vec::new(), &sent[..]);
            inbound.watch(1);
            let mut filter = Filter::new(inbound.clone());
            while !rest.is_empty() {
                let most = random.choice([1, 3, 20, 900]).unwrap();
                filter.push(take(&mut rest, random.usize(1..=most)), &mut out);
            }
            assert!(out == expected, "seed {seed}");
            random.shuffle(&mut envelopes);
            for (tag, envelope) in envelopes {
                assert_eq!(inbound.take_envelope(1, tag), envelope, "seed {seed}");
            }
            let progress = inbound.progress();
            filter.push(&frame(HEARTBEAT, 0, &[]), &mut out);
            assert_eq!(inbound.progress(), progress, "seed {seed}");
        }
    }
}
