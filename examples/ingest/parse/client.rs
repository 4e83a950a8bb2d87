//! What stands before the time: `prefix vhost client, proxy ident user`. Only the client and one
//! field after it are always there, and a user's name may have spaces in it.

use super::{JOINED, digits, time::is_time};
use std::net::{Ipv4Addr, Ipv6Addr};

const PREFIX: &str = "there is a prefix before the client, or the client is no address or host \
                      name; remove the prefix, as with `grep -h` or `cut`";
const AMBIGUOUS: &str = "more than one field could be the client; remove the prefix or the extra \
                         address";

/// What nginx writes for a client on a Unix socket.
const UNIX: &str = "unix:";

/// Words that loggers put before a line, and that would pass for a virtual host.
const LABELS: &str = "access alert crit critical debug emerg err error fatal http info log notice \
                      stderr stdout trace verbose warn warning";

pub struct Origin<'a> {
    pub vhost: Option<&'a str>,
    pub client: &'a str,
}

impl<'a> Origin<'a> {
    pub fn parse(text: &'a str) -> Result<Self, &'static str> {
        let words = Vec::from_iter(text.split_whitespace());
        let (prefix, words) = words.split_at(prefix_length(&words));
        let [first, rest @ ..] = words else { return Err("no client and user before the time") };
        if rest.is_empty() && prefix.is_empty() && host(first).is_some() {
            return Err("no client and user before the time");
        }
        // A cut line leaves the start of its time among the next line's first words.
        if text.rfind('[') > text.rfind(']') && !text.contains('\x1b') {
            return Err(JOINED);
        }
        let has_port = without_port(first) != *first;
        // After a timestamp, a bare name is as likely the machine that collected the line.
        let may_be_vhost = has_port || prefix.last().is_none_or(|it| it.ends_with('|'));
        let behind_vhost = (may_be_vhost && is_vhost(first)).then(|| client(rest).ok()).flatten();
        let behind_vhost =
            behind_vhost.filter(|it| has_port || *it == "localhost" || it.contains(['.', ':']));
        // A load balancer logs the client and the backend so.
        let is_endpoint = |word: &&str| address(word).is_some() && without_port(word) != *word;
        if is_endpoint(first) && rest.first().is_some_and(is_endpoint) {
            return Err(AMBIGUOUS);
        }
        match (behind_vhost, client(words)) {
            (Some(_), Ok(_)) => Err(AMBIGUOUS),
            (Some(client), _) => Ok(Self { vhost: Some(*first).filter(|it| *it != "-"), client }),
            (None, client) => Ok(Self { vhost: None, client: client? }),
        }
    }
}

/// How many words are the prefix of Docker Compose, `kubectl`, syslog or a logger. Each ends in a
/// separator or a timestamp. The search stops where the line proper has begun, so that a user's
/// name cannot pose as a prefix and a client.
fn prefix_length(words: &[&str]) -> usize {
    let is_end = |word: &&str| word.ends_with(['|', ':', ']']) || *word == "F" || is_time(word);
    let proper = words
        .iter()
        .position(|it| ["-", UNIX].contains(it) || has_address(it))
        .unwrap_or(words.len());
    words[..proper].iter().rposition(is_end).map_or(0, |last| last + 1)
}

/// Reads `client, proxy ident user`.
fn client<'a>(words: &[&'a str]) -> Result<&'a str, &'static str> {
    let length = words.iter().position(|it| !it.ends_with(',')).ok_or(PREFIX)? + 1;
    let (list, rest) = words.split_at(length);
    let mut hosts = list.iter().flat_map(|it| it.split(',')).filter(|it| !it.is_empty());
    let first = hosts.next().ok_or(PREFIX)?;
    let (client, is_address) = (host(first).ok_or(PREFIX)?, address(first).is_some());
    if hosts.any(|proxy| host(proxy).is_none() || !(is_address || client == "unknown")) {
        return Err(PREFIX);
    }
    let is_other_address = |word: &&str| has_address(word) && address(word) != Some(client);
    let fits = match rest {
        ["-"] => client != "-",
        ["-", "-"] => true,
        // Some formats have the forwarded address, or more dashes, in the user's place.
        ["-", _] if is_address => true,
        ["-", user @ ..] if is_address => {
            // `name - user` within it is the start of another line.
            let restarts = |it: &[&str]| it[1] == "-" && it[0] != "-" && !has_address(it[0]);
            !user.iter().any(is_other_address) && !user.windows(3).any(restarts)
        }
        ["-", user @ ..] => !user.iter().any(|it| *it == "-" || has_address(it)),
        // lighttpd has the virtual host in the ident's place.
        [_] | [_, _] if is_address => !is_other_address(&rest[0]),
        [ident, user] => client.contains('.') && !ident.contains(['.', ':']) && !has_address(user),
        _ => false,
    };
    match fits {
        true => Ok(client),
        false => Err(if is_address { AMBIGUOUS } else { PREFIX }),
    }
}

/// Apache's `%v:%p`, or nginx's `$host` or `$server_name`. An address with no port is left out,
/// since it could as well be a proxy's or the client's.
fn is_vhost(word: &str) -> bool {
    let name = without_port(word);
    if name != word {
        return is_host_name(name) || address(name).is_some();
    }
    let is_label = LABELS.split(' ').any(|it| it == name)
        || !name.contains('.') && name.contains(char::is_uppercase);
    !is_label && is_host_name(name.strip_prefix("*.").unwrap_or(name))
}

/// A client as it is stored.
fn host(word: &str) -> Option<&str> {
    address(word).or((is_host_name(word) || word == UNIX).then_some(word))
}

/// A name never ends in a number, which sets it apart from `access.log-192.0.2.1`.
fn is_host_name(word: &str) -> bool {
    let last = word.trim_end_matches('.').rsplit('.').next().unwrap_or_default();
    word.chars().all(|c| c.is_alphanumeric() || matches!(c, '.' | '-' | '_'))
        && (word == "-" || !word.starts_with('-'))
        && !last.bytes().all(|it| it.is_ascii_digit())
}

pub fn has_address(word: &str) -> bool {
    word.split(',').any(|it| address(it).is_some())
}

/// An IP address, without its brackets and port.
fn address(word: &str) -> Option<&str> {
    let bare = without_port(word);
    let bare = bare.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(bare);
    // `grep -n` makes `12:2001:db8::1`, which is well formed but in no range that is in use.
    let in_use = |it: Ipv6Addr| match it.segments() {
        [0x64, second, ..] => second == 0xff9b,
        [first, ..] => matches!(first, 0 | 0x2001..=0x2003 | 0x2400..0x3000 | 0x3fff | 0xfc00..),
    };
    let without_zone = bare.split_once('%').map_or(bare, |it| it.0);
    (bare.parse::<Ipv4Addr>().is_ok() || without_zone.parse().is_ok_and(in_use)).then_some(bare)
}

fn without_port(word: &str) -> &str {
    let is_whole = |host: &str| host.ends_with(']') || !host.contains(':');
    let parts = word
        .rsplit_once(':')
        .filter(|(host, port)| is_whole(host) && digits::<u16>(port).is_some());
    parts.map_or(word, |(host, _)| host)
}
