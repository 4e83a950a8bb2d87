//! YAML in two passes. The first measures the document, with each alias as a reference to its
//! anchor. Only a document within the limits is then expanded.

use super::{Document, NO_TABLE, Table, invalid, limits};
use config::{Value, ValueKind};
use std::{
    collections::{BTreeSet, HashMap},
    rc::Rc,
};
use yaml_rust2::{
    Event, Yaml,
    parser::{Parser, Tag},
    scanner::TScalarStyle,
};

struct Node {
    content: Content,
    line: usize,
    expanded: Size,
}

enum Content {
    Scalar(Yaml),
    /// A plain `<<`.
    MergeKey,
    List(Vec<Rc<Node>>),
    /// Keys and values in turn.
    Table(Vec<Rc<Node>>),
}

#[derive(Clone, Copy, Default)]
struct Size {
    /// Those below the node. Keys are not values.
    values: usize,
    bytes: usize,
    depth: usize,
}

pub(super) fn parse(text: &str, origin: &String) -> Result<Document, String> {
    let Composer { root, templates, .. } = Composer::read(text)?;
    let Some(root) = root else { return Ok(Document::default()) };
    match &root.content {
        Content::Scalar(Yaml::Null) => Ok(Document::default()),
        Content::Table(children) => {
            let names = templates.iter().filter_map(|entry| children[entry * 2].key().ok());
            Ok(Document { templates: names.collect(), table: expand_table(children, origin)? })
        }
        _ => Err(invalid("YAML", NO_TABLE)),
    }
}

/// Turns the parser's events into nodes, without recursion.
#[derive(Default)]
struct Composer {
    root: Option<Rc<Node>>,
    /// The lists and tables that have begun, each with its anchor.
    open: Vec<(Node, usize)>,
    /// Each with the top-level entry that it is in.
    anchors: HashMap<usize, (Rc<Node>, usize)>,
    /// The top-level entries with an anchor that another entry uses.
    templates: BTreeSet<usize>,
    /// The size so far, once expanded.
    values: usize,
    bytes: usize,
}

impl Composer {
    fn read(text: &str) -> Result<Self, String> {
        let (mut composer, mut parser) = (Self::default(), Parser::new_from_str(text));
        loop {
            match parser.next_token().map_err(|error| invalid("YAML", &error.to_string()))? {
                (Event::StreamEnd, _) => return Ok(composer),
                (event, mark) => composer.take(event, mark.line())?,
            }
        }
    }

    fn take(&mut self, event: Event, line: usize) -> Result<(), String> {
        // A `%TAG` directive is copied into every tag that names it, much as an anchor is.
        if let Event::Scalar(.., Some(tag))
        | Event::SequenceStart(_, Some(tag))
        | Event::MappingStart(_, Some(tag)) = &event
        {
            self.bytes += tag.handle.len();
        }
        match event {
            Event::DocumentStart if self.root.is_some() => {
                return Err(error_at(line, "a second document begins; keep only one"));
            }
            Event::SequenceStart(anchor, _) => self.begin(Content::List(vec![]), anchor, line)?,
            Event::MappingStart(anchor, _) => self.begin(Content::Table(vec![]), anchor, line)?,
            Event::SequenceEnd | Event::MappingEnd => {
                if let Some((node, anchor)) = self.open.pop() {
                    self.add(Rc::new(node), anchor)?;
                }
            }
            Event::Scalar(text, style, anchor, tag) => {
                let expanded = Size { bytes: text.len(), ..Size::default() };
                self.bytes += text.len();
                self.add(
                    Rc::new(Node { content: scalar(text, style, tag), line, expanded }),
                    anchor,
                )?;
            }
            Event::Alias(anchor) => {
                let circular = || error_at(line, "an alias is inside its own anchor; move it out");
                let (node, entry) = self.anchors.get(&anchor).cloned().ok_or_else(circular)?;
                if entry != self.top_level_entry() {
                    self.templates.insert(entry);
                }
                self.values += node.expanded.values;
                self.bytes += node.expanded.bytes;
                limits::check_depth(self.open.len() + node.expanded.depth)?;
                limits::check_expansion(self.values + 1, self.bytes)?;
                self.add(node, 0)?;
            }
            _ => {}
        }
        limits::check_expansion(0, self.bytes)
    }

    fn begin(&mut self, content: Content, anchor: usize, line: usize) -> Result<(), String> {
        let expanded = Size { depth: 1, ..Size::default() };
        self.open.push((Node { content, line, expanded }, anchor));
        limits::check_depth(self.open.len())
    }

    /// Puts a finished node in its parent. An `anchor` of 0 is none.
    fn add(&mut self, node: Rc<Node>, anchor: usize) -> Result<(), String> {
        if anchor > 0 {
            self.anchors.insert(anchor, (node.clone(), self.top_level_entry()));
        }
        let (size, children, is_value) = match self.open.last_mut() {
            Some((Node { content: Content::List(items), expanded, .. }, _)) => {
                (expanded, items, true)
            }
            Some((Node { content: Content::Table(children), expanded, .. }, _)) => {
                let is_value = children.len() % 2 == 1;
                (expanded, children, is_value)
            }
            _ => {
                self.root = Some(node);
                return Ok(());
            }
        };
        size.values += node.expanded.values + usize::from(is_value);
        size.bytes += node.expanded.bytes;
        size.depth = size.depth.max(node.expanded.depth + 1);
        children.push(node);
        self.values += usize::from(is_value);
        limits::check_values(self.values)
    }

    fn top_level_entry(&self) -> usize {
        match self.open.first() {
            Some((Node { content: Content::Table(children), .. }, _)) => children.len() / 2,
            _ => 0,
        }
    }
}

fn scalar(text: String, style: TScalarStyle, tag: Option<Tag>) -> Content {
    let is_typed = |tag: &Tag| {
        tag.handle == "tag:yaml.org,2002:"
            && matches!(&*tag.suffix, "bool" | "int" | "float" | "null" | "merge")
    };
    if style != TScalarStyle::Plain || !tag.as_ref().is_none_or(is_typed) {
        Content::Scalar(Yaml::String(text))
    } else if text == "<<" {
        Content::MergeKey
    } else {
        Content::Scalar(Yaml::from_str(&text))
    }
}

impl Node {
    fn key(&self) -> Result<String, String> {
        match &self.content {
            Content::Scalar(Yaml::String(text) | Yaml::Real(text)) => Ok(text.clone()),
            Content::Scalar(Yaml::Integer(number)) => Ok(number.to_string()),
            Content::Scalar(Yaml::Boolean(flag)) => Ok(flag.to_string()),
            _ => Err(error_at(self.line, "a key is empty, a list or a table; make it a name")),
        }
    }

    fn expand(&self, origin: &String) -> Result<Value, String> {
        let kind = match &self.content {
            Content::Scalar(Yaml::String(text)) => ValueKind::String(text.clone()),
            Content::Scalar(Yaml::Integer(number)) => ValueKind::I64(*number),
            Content::Scalar(Yaml::Boolean(flag)) => ValueKind::Boolean(*flag),
            Content::Scalar(other) => other.as_f64().map_or(ValueKind::Nil, ValueKind::Float),
            Content::MergeKey => ValueKind::String("<<".into()),
            Content::List(items) => ValueKind::Array(
                items.iter().map(|it| it.expand(origin)).collect::<Result<_, _>>()?,
            ),
            Content::Table(children) => ValueKind::Table(expand_table(children, origin)?),
        };
        Ok(Value::new(Some(origin), kind))
    }
}

/// A table's own keys win over merged ones, and an earlier merged table wins over a later one.
fn expand_table(children: &[Rc<Node>], origin: &String) -> Result<Table, String> {
    let (mut table, mut merge) = (Table::new(), None);
    for [key, value] in children.as_chunks().0 {
        if matches!(key.content, Content::MergeKey) {
            if merge.replace((key.line, value)).is_some() {
                return Err(error_at(key.line, "`<<` is there twice; write `<<: [*a, *b]`"));
            }
        } else if table.insert(key.key()?, value.expand(origin)?).is_some() {
            return Err(error_at(key.line, &format!("`{}` is there twice; keep one", key.key()?)));
        }
    }
    let Some((line, merged)) = merge else { return Ok(table) };
    let sources = match &merged.content {
        Content::List(items) => items,
        _ => std::slice::from_ref(merged),
    };
    for source in sources {
        let Content::Table(children) = &source.content else {
            return Err(error_at(
                line,
                "`<<` needs a table or a list of tables, as in `<<: *name`",
            ));
        };
        for (key, value) in expand_table(children, origin)? {
            table.entry(key).or_insert(value);
        }
    }
    Ok(table)
}

fn error_at(line: usize, problem: &str) -> String {
    invalid("YAML", &format!("at line {line}, {problem}"))
}
