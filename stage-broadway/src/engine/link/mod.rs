//! What travels down the chain, and how one node reaches the next.
//!
//! | File | Job |
//! |---|---|
//! | `job` | a message with its tag; groups of them; `Next`, which takes a group |
//! | `inbox`, `output` | the way into a node that is one task, and the ways out of a step |
//! | `exit` | where a node leaves what it is done with |
//! | `stop`, `changes`, `input` | what all nodes are told: a stop, to look at their messages again, the end of the input |
//! | `scheduler`, `inline`, `alarm` | waking tasks, sharing threads, and timers |
//!
//! Nodes wake each other only through `Wakers`. So `inline` is known to `scheduler` alone.
//! No lock is taken under one of this module.

mod alarm;
mod changes;
mod exit;
mod inbox;
mod inline;
mod input;
mod job;
mod output;
mod scheduler;
mod stop;

pub(crate) use alarm::Alarm;
pub(crate) use changes::Reviews;
pub(crate) use exit::{Eligibility, Exit, Held};
pub(crate) use inbox::{Inbox, Receiver};
pub(crate) use input::InputState;
pub(crate) use job::{Filter, Group, Job, Next, Phase, Skip, Tag, append, by_source, can_go_back};
pub(crate) use output::{Output, Route};
pub(crate) use scheduler::{
    BusyTime, Scheduler, SwapLock, WORTH_SHARING, Waiter, Wakers, poll_joined, woken,
};
pub(crate) use stop::{Concluded, Fatal, Halt, Restart, Stop};
