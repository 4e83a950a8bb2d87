use super::{
    connection::Connection,
    group::millis,
    id::Id,
    plan::Plan,
    reply::{self, property},
};
use redis::{Value, cmd};
use stage_core::{Backoff, Failure};

/// Waits for new entries, on a connection of its own.
///
/// It blocks in `XREAD`, which takes nothing from the group. A blocked `XREADGROUP` would go on
/// taking entries after a pause or a stop, and only an administrator may unblock it.
pub(super) struct Watch {
    connection: Connection,
    plan: Plan,
}

impl Watch {
    pub(super) fn new(plan: Plan) -> Self {
        Self { connection: Connection::new(plan.endpoint.clone(), Backoff::stop()), plan }
    }

    /// Waits a while for an entry after this id, or else after the last that the group has
    /// delivered. Says whether a read is worth trying.
    pub(super) async fn wait(&self, after: Option<Id>) -> Result<bool, Failure> {
        let after = if after.is_some() { after } else { self.last_delivered().await? };
        let Some(after) = after else { return Ok(true) };
        let (mut read, block) = (cmd("XREAD"), self.plan.sweep_interval());
        read.arg("COUNT").arg(1).arg("BLOCK").arg(millis(block));
        read.arg("STREAMS").arg(&self.plan.stream).arg(after);
        Ok(self.connection.call_blocking(&read, block).await? != Value::Nil)
    }

    /// `None` if there is no group.
    async fn last_delivered(&self) -> Result<Option<Id>, Failure> {
        let groups =
            self.connection.call(cmd("XINFO").arg("GROUPS").arg(&self.plan.stream)).await?;
        let mut groups = reply::parse(groups, reply::list)?.into_iter().filter_map(reply::list);
        let name = Some(self.plan.group.as_bytes());
        let ours = groups.find(|group| property(group, "name").as_deref() == name);
        Ok(ours.and_then(|group| Id::parse(&property(&group, "last-delivered-id")?)))
    }
}
