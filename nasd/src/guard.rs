//! Keeps a client whose lock session was superseded from touching an object.

use stripefs_wire::node::{Annotation, LockSession};

/// The object's session after a request with `annotation`, or `None` if the request is refused.
pub fn admit(owner: LockSession, annotation: Annotation) -> Option<LockSession> {
    let is_current = annotation.verify_exclusive >= owner.exclusive
        && annotation.verify_shared.is_none_or(|shared| shared >= owner.shared);
    is_current.then(|| LockSession {
        shared: owner.shared.max(annotation.update.shared),
        exclusive: owner.exclusive.max(annotation.update.exclusive),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_session_shuts_out_an_older_one() {
        let writer = |number| {
            let update = LockSession { shared: number, exclusive: number };
            Annotation { verify_shared: Some(number), verify_exclusive: number, update }
        };
        let owner = admit(LockSession::default(), writer(2)).unwrap();
        assert_eq!(admit(owner, writer(1)), None);
        assert_eq!(admit(owner, writer(2)), Some(owner));

        let reader = Annotation {
            verify_shared: None,
            verify_exclusive: 2,
            update: LockSession { shared: 3, ..owner },
        };
        assert_eq!(admit(admit(owner, reader).unwrap(), writer(2)), None);
    }
}
