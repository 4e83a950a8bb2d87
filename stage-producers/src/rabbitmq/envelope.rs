//! Reads a message's exchange, routing key and properties, whatever bytes they hold.

use super::{Delivery, Table, Value};

/// Tables and arrays that are nested deeper than this stay bytes.
const DEEPEST: usize = 64;

/// Fills in the fields of a delivery. What cannot be given exactly is in its `raw` too.
pub(super) fn decode(envelope: &[u8], delivery: &mut Delivery) {
    if (Reader { rest: envelope, is_lossy: false }).envelope(delivery).is_none() {
        delivery.raw.insert("envelope".into(), envelope.into());
    }
}

/// Its methods give `None` for bytes that are not AMQP at all.
struct Reader<'a> {
    rest: &'a [u8],
    /// Something that was read had to be changed or left undecoded.
    is_lossy: bool,
}

impl<'a> Reader<'a> {
    fn envelope(&mut self, to: &mut Delivery) -> Option<()> {
        to.exchange = self.field("exchange", to)?;
        to.routing_key = self.field("routing_key", to)?;
        // One bit for each property that follows, from the top.
        let mut flags = u16::from_be_bytes(self.fixed()?);
        let mut has_next = || {
            flags = flags.rotate_left(1);
            flags & 1 == 1
        };
        macro_rules! properties {
            ($($name:ident $(= $value:expr)?),*) => {$(
                if has_next() {
                    to.$name = properties!(@value $name $($value)?);
                }
            )*};
            (@value $name:ident) => { Some(self.field(stringify!($name), to)?) };
            (@value $name:ident $value:expr) => { $value };
        }
        properties! {
            content_type, content_encoding, headers = self.headers(to)?,
            persistent = self.fixed()? == [2], priority = Some(u8::from_be_bytes(self.fixed()?)),
            correlation_id, reply_to, expiration, message_id,
            timestamp = Some(u64::from_be_bytes(self.fixed()?)), kind, user_id, app_id, cluster_id
        }
        Some(())
    }

    fn field(&mut self, name: &str, to: &mut Delivery) -> Option<String> {
        let bytes = self.short()?;
        Some(str::from_utf8(bytes).map(String::from).unwrap_or_else(|_| {
            to.raw.insert(name.into(), bytes.into());
            String::from_utf8_lossy(bytes).into()
        }))
    }

    fn headers(&mut self, to: &mut Delivery) -> Option<Table> {
        let bytes = self.long()?;
        let mut inner = Reader { rest: bytes, is_lossy: false };
        let table = inner.table(1);
        if inner.is_lossy {
            to.raw.insert("headers".into(), bytes.into());
        }
        Some(table)
    }

    /// Reads all that is left, or the entries before one that is malformed.
    fn table(&mut self, depth: usize) -> Table {
        self.entries(|reader| {
            let name = reader.short()?;
            reader.is_lossy |= str::from_utf8(name).is_err();
            Some((String::from_utf8_lossy(name).into(), reader.value(depth)?))
        })
    }

    fn entries<T, C: FromIterator<T>>(&mut self, entry: impl Fn(&mut Self) -> Option<T>) -> C {
        let next = || {
            let entry = (!self.rest.is_empty()).then(|| entry(self))?;
            self.is_lossy |= entry.is_none();
            entry
        };
        std::iter::from_fn(next).collect()
    }

    fn value(&mut self, depth: usize) -> Option<Value> {
        macro_rules! number {
            ($type:ty) => {
                <$type>::from_be_bytes(self.fixed()?).into()
            };
        }
        let [kind] = self.fixed()?;
        Some(match kind {
            b'V' => Value::Void,
            b't' => Value::Bool(self.fixed()? != [0]),
            b'b' => Value::Int(number!(i8)),
            b'B' => Value::Int(number!(u8)),
            b's' | b'U' => Value::Int(number!(i16)),
            b'u' => Value::Int(number!(u16)),
            b'I' => Value::Int(number!(i32)),
            b'i' => Value::Int(number!(u32)),
            b'l' | b'L' => Value::Int(number!(i64)),
            b'f' => Value::Float(number!(f32)),
            b'd' => Value::Float(number!(f64)),
            b'D' => Value::Decimal { scale: number!(u8), value: number!(u32) },
            b'T' => Value::Timestamp(number!(u64)),
            b'x' => Value::Bytes(self.long()?.into()),
            b'S' => String::from_utf8(self.long()?.into())
                .map_or_else(|error| Value::Bytes(error.into_bytes()), Value::Text),
            b'A' | b'F' if depth >= DEEPEST => {
                self.is_lossy = true;
                Value::Bytes(self.long()?.into())
            }
            b'A' | b'F' => {
                let mut inner = Reader { rest: self.long()?, is_lossy: false };
                let value = match kind {
                    b'A' => Value::List(inner.entries(|reader| reader.value(depth + 1))),
                    _ => Value::Table(inner.table(depth + 1)),
                };
                self.is_lossy |= inner.is_lossy;
                value
            }
            _ => return None,
        })
    }

    fn short(&mut self) -> Option<&'a [u8]> {
        let [length] = self.fixed()?;
        self.rest.split_off(..usize::from(length))
    }

    fn long(&mut self) -> Option<&'a [u8]> {
        let length = u32::from_be_bytes(self.fixed()?);
        self.rest.split_off(..length as usize)
    }

    fn fixed<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.rest.split_off(..N)?.try_into().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_decode_and_a_cut_envelope_is_kept_whole() {
        let headers = b"\x01aA\0\0\0\x04b\xfft\x01\x01fF\0\0\0\x08\x01gD\x02\0\0\0\x07";
        let length = (headers.len() as u32).to_be_bytes();
        let envelope = [&b"\x01e\x01k\x24\0"[..], &length, headers, b"\x02id"].concat();
        let decoded = |bytes: &[u8]| {
            let mut delivery = Delivery::default();
            decode(bytes, &mut delivery);
            delivery
        };
        let whole = decoded(&envelope);
        assert_eq!(whole.headers["a"], Value::List(vec![Value::Int(-1), Value::Bool(true)]));
        let inner = Table::from([("g".into(), Value::Decimal { value: 7, scale: 2 })]);
        assert_eq!(whole.headers["f"], Value::Table(inner));
        assert_eq!((whole.correlation_id.as_deref(), whole.raw.len()), (Some("id"), 0));
        for length in 0..envelope.len() {
            assert_eq!(decoded(&envelope[..length]).raw["envelope"], envelope[..length]);
        }
        for seed in 0..20_000 {
            let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), envelope.clone());
            for _ in 0..random.u8(1..4) {
                bytes[random.usize(4..envelope.len())] = random.u8(..);
            }
            assert_eq!(decoded(&bytes).routing_key, "k", "seed {seed}");
        }
    }
}
