//! Has the quotas count right again, once the records are one tree.

use std::collections::{BTreeSet, HashMap};

use reckonfs_common::Result;

use super::{plan::Plan, records::Census};

impl Census<'_> {
    /// Marks each directory with an entry that lists other quota roots than it should. The recount
    /// that follows the recovery does the rest.
    pub fn mark_miscounted(&self, plan: &mut Plan) -> Result<()> {
        let mut roots_below = HashMap::new();
        self.contents.records(|_, record| {
            let roots = record.directory_info().map(|_| record.roots_below());
            roots_below.extend(roots.filter(|it| !it.is_empty()).map(|it| (record.id, it)));
            Ok(())
        })?;
        let mut doubts = HashMap::<_, BTreeSet<_>>::new();
        self.contents.records(|key, record| {
            let due = roots_below.get(&key.parent).map_or(&[][..], Vec::as_slice);
            if record.charge.roots != due {
                doubts
                    .entry(key.parent)
                    .or_default()
                    .extend(record.charge.roots.iter().chain(due).copied());
            }
            Ok(())
        })?;
        if doubts.is_empty() {
            return Ok(());
        }
        for (key, mut record) in
            self.select(|_, it| it.charge.doubtful.is_empty() && doubts.contains_key(&it.id))?
        {
            record.charge.doubtful.extend(&doubts[&record.id]);
            record.charge.marks += 1;
            self.set(plan, key, Some(record));
        }
        Ok(())
    }
}
