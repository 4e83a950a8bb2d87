//! A hash of all that a value tells serde, to compare values whose type need not be `PartialEq`.
//!
//! It keeps what JSON drops: `Some`, the names of types, the widths of numbers, and NaN.

use foldhash::quality::FixedState;
use serde::{Serialize, Serializer, ser};
use serde_json::{Error, Result};
use std::hash::{BuildHasher, Hash};

pub(super) fn fingerprint<T: Serialize>(value: &T) -> Option<u64> {
    value.serialize(Fingerprint).ok()
}

fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

struct Fingerprint;

/// The parts are summed, because a copy of a hash map or set has them in another order.
struct Compound {
    sum: u64,
    /// What tells the next part from the others: its position in a tuple, or its key in a map.
    key: u64,
}

impl Compound {
    fn new(kind: impl Hash) -> Result<Self> {
        Ok(Self { sum: hash(kind), key: 0 })
    }

    fn add<T: Serialize + ?Sized>(&mut self, key: impl Hash, part: &T) -> Result<()> {
        self.sum = self.sum.wrapping_add(hash((key, part.serialize(Fingerprint)?)));
        Ok(())
    }
}

macro_rules! scalars {
    ($($method:ident: $type:ty),*) => {$(
        fn $method(self, value: $type) -> Result<u64> {
            Ok(hash((stringify!($type), value)))
        }
    )*};
}

impl Serializer for Fingerprint {
    type Ok = u64;
    type Error = Error;
    type SerializeSeq = Compound;
    type SerializeTuple = Compound;
    type SerializeTupleStruct = Compound;
    type SerializeTupleVariant = Compound;
    type SerializeMap = Compound;
    type SerializeStruct = Compound;
    type SerializeStructVariant = Compound;

    scalars! {
        serialize_i8: i8, serialize_i16: i16, serialize_i32: i32, serialize_i64: i64,
        serialize_u8: u8, serialize_u16: u16, serialize_u32: u32, serialize_u64: u64,
        serialize_i128: i128, serialize_u128: u128, serialize_bool: bool, serialize_char: char,
        serialize_str: &str, serialize_bytes: &[u8]
    }

    fn serialize_f32(self, value: f32) -> Result<u64> {
        Ok(hash(("f32", (!value.is_nan()).then_some(value.to_bits()))))
    }

    fn serialize_f64(self, value: f64) -> Result<u64> {
        Ok(hash(("f64", (!value.is_nan()).then_some(value.to_bits()))))
    }

    fn serialize_none(self) -> Result<u64> {
        Ok(hash("none"))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<u64> {
        Ok(hash(("some", value.serialize(self)?)))
    }

    fn serialize_unit(self) -> Result<u64> {
        Ok(hash("unit"))
    }

    fn serialize_unit_struct(self, name: &'static str) -> Result<u64> {
        Ok(hash(("unit", name)))
    }

    fn serialize_unit_variant(self, name: &str, _: u32, variant: &str) -> Result<u64> {
        Ok(hash(("unit", name, variant)))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: &str, value: &T) -> Result<u64> {
        Ok(hash(("newtype", name, value.serialize(self)?)))
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Result<u64> {
        Ok(hash(("newtype", name, variant, value.serialize(self)?)))
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Compound> {
        Compound::new("seq")
    }

    fn serialize_tuple(self, _: usize) -> Result<Compound> {
        Compound::new("tuple")
    }

    fn serialize_tuple_struct(self, name: &str, _: usize) -> Result<Compound> {
        Compound::new(("tuple", name))
    }

    fn serialize_tuple_variant(
        self,
        name: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound> {
        Compound::new(("tuple", name, variant))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Compound> {
        Compound::new("map")
    }

    fn serialize_struct(self, name: &str, _: usize) -> Result<Compound> {
        Compound::new(("struct", name))
    }

    fn serialize_struct_variant(
        self,
        name: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound> {
        Compound::new(("struct", name, variant))
    }
}

/// Implements one of serde's traits for compound values, given the methods that take the parts.
macro_rules! compound {
    ($($name:ident),+ { $($methods:tt)* }) => {
        compound!(@each [$($name)+] { $($methods)* });
    };
    (@each [$($name:ident)+] $methods:tt) => {
        $(compound!(@one $name $methods);)+
    };
    (@one $name:ident { $($methods:tt)* }) => {
        impl ser::$name for Compound {
            type Ok = u64;
            type Error = Error;

            $($methods)*

            fn end(self) -> Result<u64> {
                Ok(self.sum)
            }
        }
    };
}

compound!(SerializeSeq {
    fn serialize_element<T: Serialize + ?Sized>(&mut self, part: &T) -> Result<()> {
        self.add(0_u64, part)
    }
});

compound!(SerializeTuple {
    fn serialize_element<T: Serialize + ?Sized>(&mut self, part: &T) -> Result<()> {
        self.key += 1;
        self.add(self.key, part)
    }
});

compound!(SerializeTupleStruct, SerializeTupleVariant {
    fn serialize_field<T: Serialize + ?Sized>(&mut self, part: &T) -> Result<()> {
        ser::SerializeTuple::serialize_element(self, part)
    }
});

compound!(SerializeMap {
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        key.serialize(Fingerprint).map(|key| self.key = key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, part: &T) -> Result<()> {
        self.add(self.key, part)
    }
});

compound!(SerializeStruct, SerializeStructVariant {
    fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &str, part: &T) -> Result<()> {
        self.add(name, part)
    }
});
