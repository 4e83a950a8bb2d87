//! A deserializer that is lenient about form and strict about meaning: a quoted number is a number
//! and a choice may be in any letter case, but nothing is rounded and no unit is guessed.

use super::LoadError;
use config::{Value, ValueKind};
use serde::de::{
    self, DeserializeSeed, Deserializer, Error, Expected, IntoDeserializer, Unexpected, Visitor,
    value::{MapAccessDeserializer, SeqDeserializer},
};
use std::cell::RefCell;

thread_local! {
    /// The origin of the key being read. Serde has no other way to pass it to the key's type.
    static KEY_ORIGIN: RefCell<Option<String>> = const { RefCell::new(None) };
}

pub(super) fn key_origin() -> Option<String> {
    KEY_ORIGIN.with_borrow(Clone::clone)
}

pub(super) struct Reader {
    value: Value,
    /// Keys of this table that may be there only for their YAML anchors.
    templates: Vec<String>,
}

impl Reader {
    pub(super) fn new(value: Value) -> Self {
        Self { value, templates: Vec::new() }
    }

    pub(super) fn with_templates(self, templates: Vec<String>) -> Self {
        Self { templates, ..self }
    }

    pub(super) fn read<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, LoadError> {
        let origin = self.value.origin().map(str::to_owned);
        seed.deserialize(self).map_err(|error| error.at(origin.as_deref()))
    }

    /// The value as it would be typed, if it is a single one.
    fn text(&self) -> Option<String> {
        match &self.value.kind {
            ValueKind::Nil | ValueKind::Table(_) | ValueKind::Array(_) => None,
            kind => Some(kind.to_string()),
        }
    }

    fn parsed<T: std::str::FromStr>(&self, expected: &dyn Expected) -> Result<T, LoadError> {
        let parsed = self.text().and_then(|text| text.trim().to_lowercase().parse().ok());
        parsed.ok_or_else(|| LoadError::invalid_type(Unexpected::Unit, expected))
    }

    fn entries(table: config::Map<String, Value>) -> Entries {
        let mut entries: Vec<_> = table.into_iter().collect();
        entries.sort_by(|a, b| b.0.cmp(&a.0));
        Entries { entries, value: None }
    }
}

macro_rules! parse_as {
    ($($method:ident $visit:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, LoadError> {
            let value = self.parsed(&visitor)?;
            visitor.$visit(value)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader {
    type Error = LoadError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, LoadError> {
        match self.value.kind {
            ValueKind::Nil => visitor.visit_unit(),
            ValueKind::Boolean(value) => visitor.visit_bool(value),
            ValueKind::I64(value) => visitor.visit_i64(value),
            ValueKind::I128(value) => visitor.visit_i128(value),
            ValueKind::U64(value) => visitor.visit_u64(value),
            ValueKind::U128(value) => visitor.visit_u128(value),
            ValueKind::Float(value) => visitor.visit_f64(value),
            ValueKind::String(value) => visitor.visit_string(value),
            ValueKind::Table(table) => visitor.visit_map(Self::entries(table)),
            ValueKind::Array(items) => {
                SeqDeserializer::new(items.into_iter().map(Self::new)).deserialize_any(visitor)
            }
        }
    }

    parse_as! {
        deserialize_bool visit_bool deserialize_f32 visit_f32 deserialize_f64 visit_f64
        deserialize_i8 visit_i8 deserialize_i16 visit_i16 deserialize_i32 visit_i32
        deserialize_i64 visit_i64 deserialize_u8 visit_u8 deserialize_u16 visit_u16
        deserialize_u32 visit_u32 deserialize_u64 visit_u64
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, LoadError> {
        let Some(text) = self.text() else { return self.deserialize_any(visitor) };
        let wants_duration = (&visitor as &dyn Expected).to_string().starts_with("a duration");
        if wants_duration && text.trim().parse::<f64>().is_ok_and(f64::is_finite) {
            return Err(LoadError::new(
                "is a number with no unit; write it as `250ms`, `5s` or `1m 30s`",
            ));
        }
        visitor.visit_string(text)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, LoadError> {
        self.deserialize_str(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, LoadError> {
        match self.value.kind {
            ValueKind::Nil => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    /// A variable can hold a list, with commas between the items.
    fn deserialize_seq<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, LoadError> {
        if let Some(text) = self.text() {
            let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
            self.value.kind = items.collect::<Vec<_>>().into();
        }
        self.deserialize_any(visitor)
    }

    /// In YAML, a heading with nothing under it is null.
    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, LoadError> {
        match self.value.kind {
            ValueKind::Nil => visitor.visit_map(Self::entries(Default::default())),
            ValueKind::Table(table) => visitor.visit_map(Self::entries(table)),
            _ => Err(LoadError::new("must be a table of settings")),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        mut self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, LoadError> {
        if let ValueKind::Table(table) = &mut self.value.kind {
            // One that is nearly a field stays, so that a misspelt setting is still reported.
            for name in &self.templates {
                if !fields.iter().any(|field| resembles(name, field)) {
                    table.remove(name);
                }
            }
        }
        self.deserialize_map(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, LoadError> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        choices: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, LoadError> {
        let bare = |name: &str| name.to_lowercase().replace(['_', '-', ' '], "");
        let choose = |given: String| {
            let choice = choices.iter().find(|choice| bare(choice) == bare(&given));
            choice.map_or(given, |&choice| choice.to_owned())
        };
        match (self.text(), self.value.kind) {
            (Some(text), _) => visitor.visit_enum(choose(text).into_deserializer()),
            (_, ValueKind::Table(table)) if table.len() == 1 => {
                let table = table.into_iter().map(|(name, value)| (choose(name), value)).collect();
                visitor.visit_enum(MapAccessDeserializer::new(Self::entries(table)))
            }
            _ => Err(LoadError::new(format!("must be one of: {}", choices.join(", ")))),
        }
    }

    serde::forward_to_deserialize_any! {
        char bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any
    }
}

fn resembles(name: &str, field: &str) -> bool {
    name.len().abs_diff(field.len()) <= 2
        && strsim::osa_distance(&name.to_lowercase(), &field.to_lowercase()) <= 2
}

impl IntoDeserializer<'_, LoadError> for Reader {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

struct Entries {
    entries: Vec<(String, Value)>,
    /// The entry whose key has been read.
    value: Option<(String, Value)>,
}

impl<'de> de::MapAccess<'de> for Entries {
    type Error = LoadError;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, LoadError> {
        let Some((name, value)) = self.entries.pop() else { return Ok(None) };
        KEY_ORIGIN.set(value.origin().map(str::to_owned));
        let key: Result<_, LoadError> = seed.deserialize(name.clone().into_deserializer());
        KEY_ORIGIN.set(None);
        let key = key.map_err(|error| error.at(value.origin()).under(&name))?;
        self.value = Some((name, value));
        Ok(Some(key))
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, LoadError> {
        let (name, value) = self.value.take().ok_or_else(|| LoadError::new("has no value"))?;
        Reader::new(value).read(seed).map_err(|error| error.under(&name))
    }
}
