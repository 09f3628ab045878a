//! What each role may ask of the service.

use stripefs_wire::meta::{MetaOperation, SessionKind};
use stripefs_wire::sites::SitesOperation;
use stripefs_wire::{Identity, SessionId};

pub fn is_allowed(caller: Identity, session: SessionId, operation: &MetaOperation) -> bool {
    use MetaOperation::*;
    let is_node = matches!(caller, Identity::Node(_));
    match operation {
        Overview | InspectEngine => true,
        Enrol => is_node,
        Sites(SitesOperation::Release { .. }) => caller == Identity::Admin,
        Start(SessionKind::Healer) => caller == Identity::Meta,
        End(other) if *other != session => caller == Identity::Admin,
        Check { .. }
        | Discard(_)
        | Backup
        | Replace { .. }
        | Trust(_)
        | AddNode(_)
        | SetAddress(..)
        | SetDuty(..)
        | ListDamage(_)
        | NoteScrub
        | Maintain(..)
        | SetRacks(_)
        | SetFloor(_)
        | Revoke(_) => caller == Identity::Admin,
        Start(_)
        | End(_)
        | AcknowledgeEnd(_)
        | Watch { .. }
        | Redeclare { .. }
        | LeaveOut(_)
        | Bypass(_)
        | EndBypass(_)
        | Sync
        | Reclaim
        | NoteDamage(_)
        | Query(_)
        | Change(..)
        | Batch(..)
        | AwaitRecalls { .. }
        | StopCaching(_)
        | RecallBelow(..)
        | Lock(..)
        | Sites(_) => !is_node,
    }
}
