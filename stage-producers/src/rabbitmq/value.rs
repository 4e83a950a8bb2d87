use lapin::types::{AMQPValue, DecimalValue, FieldTable, ShortString};
use serde::{
    Deserialize, Deserializer,
    de::{self, MapAccess, SeqAccess, Visitor, value},
};
use stage_core::SettingError;
use std::{borrow::Cow, collections::BTreeMap, fmt};

/// Headers, or the arguments of a queue, binding or consumer.
pub type Table = BTreeMap<String, Value>;

/// The value of a header or an argument.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// No value.
    Void,
    /// True or false.
    Bool(bool),
    /// An integer of any width.
    Int(i64),
    /// A floating-point number of either width.
    Float(f64),
    /// `value` × 10<sup>−`scale`</sup>.
    Decimal {
        /// The digits.
        value: u32,
        /// How many of them follow the point.
        scale: u8,
    },
    /// A string in UTF-8.
    Text(String),
    /// A byte array, or a string that is not UTF-8.
    Bytes(Vec<u8>),
    /// Seconds since 1970.
    Timestamp(u64),
    /// An array.
    List(Vec<Value>),
    /// A nested table.
    Table(Table),
}

macro_rules! convert {
    ($($type:ty => $variant:ident),*) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}
convert!(bool => Bool, i32 => Int, u32 => Int, i64 => Int, f64 => Float, &str => Text, String => Text);

impl Value {
    /// The text, if it is one.
    pub fn as_str(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// The integer, if it is one.
    pub fn as_i64(&self) -> Option<i64> {
        if let Self::Int(number) = self { Some(*number) } else { None }
    }

    /// Text and bytes as they are, and anything else as JSON.
    pub(super) fn to_bytes(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Text(text) => text.as_bytes().into(),
            Self::Bytes(bytes) => bytes.into(),
            other => other.to_json().to_string().into_bytes().into(),
        }
    }

    fn to_json(&self) -> serde_json::Value {
        match self {
            Self::Void => serde_json::Value::Null,
            &Self::Bool(it) => it.into(),
            &Self::Int(it) => it.into(),
            &Self::Float(it) => it.into(),
            &Self::Decimal { value, scale } => {
                (f64::from(value) / 10_f64.powi(scale.into())).into()
            }
            Self::Text(it) => it.as_str().into(),
            Self::Bytes(it) => it.as_slice().into(),
            &Self::Timestamp(it) => it.into(),
            Self::List(items) => items.iter().map(Self::to_json).collect(),
            Self::Table(it) => it.iter().map(|(name, value)| (name, value.to_json())).collect(),
        }
    }

    fn to_amqp(&self, setting: &str) -> Result<AMQPValue, SettingError> {
        Ok(match self {
            Self::Void => AMQPValue::Void,
            &Self::Bool(it) => AMQPValue::Boolean(it),
            &Self::Int(it) => AMQPValue::LongLongInt(it),
            &Self::Float(it) => AMQPValue::Double(it),
            &Self::Decimal { value, scale } => {
                AMQPValue::DecimalValue(DecimalValue { scale, value })
            }
            Self::Text(it) => AMQPValue::LongString(it.as_str().into()),
            Self::Bytes(it) => AMQPValue::ByteArray(it.clone().into()),
            &Self::Timestamp(it) => AMQPValue::Timestamp(it),
            Self::List(items) => {
                let items: Result<Vec<_>, _> = items.iter().map(|it| it.to_amqp(setting)).collect();
                AMQPValue::FieldArray(items?.into())
            }
            Self::Table(it) => AMQPValue::FieldTable(to_amqp(setting, it)?),
        })
    }
}

pub(super) fn to_amqp(setting: &str, table: &Table) -> Result<FieldTable, SettingError> {
    let mut fields = FieldTable::default();
    for (name, value) in table {
        fields.insert(short(setting, name)?, value.to_amqp(setting)?);
    }
    Ok(fields)
}

/// A name as AMQP carries it.
pub(super) fn short(setting: &str, name: &str) -> Result<ShortString, SettingError> {
    let name = ShortString::try_new(name).ok().filter(|_| !name.contains('\0'));
    name.ok_or_else(|| {
        SettingError::new(
            setting,
            "has a name that AMQP cannot carry; use at most 255 bytes, and no NUL",
        )
    })
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(AnyValue)
    }
}

struct AnyValue;

impl<'de> Visitor<'de> for AnyValue {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an AMQP value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Void)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Value, E> {
        i64::try_from(value).map(Value::Int).map_err(E::custom)
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Value, A::Error> {
        Vec::deserialize(value::SeqAccessDeserializer::new(items)).map(Value::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<Value, A::Error> {
        Table::deserialize(value::MapAccessDeserializer::new(entries)).map(Value::Table)
    }
}
