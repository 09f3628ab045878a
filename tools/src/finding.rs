//! What a check of the surroundings came to.

pub struct Finding {
    pub found: String,
    pub advice: Option<String>,
}

impl Finding {
    pub fn good(found: impl Into<String>) -> Self {
        Self { found: found.into(), advice: None }
    }

    pub fn bad(found: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { found: found.into(), advice: Some(advice.into()) }
    }
}
