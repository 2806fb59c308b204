"""A teacher that is a service: slow, rate-limited, and sometimes failing."""
