//! What the operator takes from the pod that it runs in.

/// Tells this replica from the others.
pub fn identity() -> String {
    format!("{}_{}", rustix::system::uname().nodename().to_string_lossy(), std::process::id())
}

/// Each member takes a connection, and a container runtime may start the process with room for only 1,024.
pub fn raise_file_limit() {
    if let Err(error) = crate::server::raise_file_limit() {
        tracing::warn!("cannot raise the limit on open files, of which each member of a store takes one: {error}");
    }
}

/// `namespace` is the operator's own.
pub fn cluster_domain(namespace: &str) -> String {
    domain_in(&std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default(), namespace).into()
}

/// A pod's resolver searches `NAMESPACE.svc.DOMAIN`.
fn domain_in<'a>(resolver: &'a str, namespace: &str) -> &'a str {
    let searched = resolver.lines().filter_map(|line| line.strip_prefix("search")).flat_map(str::split_whitespace);
    let mut domains = searched.filter_map(|name| name.strip_prefix(namespace)?.strip_prefix(".svc."));
    domains.next().map_or("cluster.local", |domain| domain.trim_end_matches('.'))
}

#[cfg(test)]
mod tests {
    use super::domain_in;

    #[test]
    fn the_domain_is_what_follows_the_operators_namespace() {
        for (resolver, namespace, domain) in [
            ("nameserver 10.0.0.1\nsearch ops.svc.k8s.example svc.k8s.example k8s.example\n", "ops", "k8s.example"),
            ("search svc.svc.example svc.example example", "svc", "example"),
            ("# search ops.svc.old\nsearch\tops.svc.example. svc.example.", "ops", "example"),
            ("search svc.corp.example", "ops", "cluster.local"),
            ("", "ops", "cluster.local"),
        ] {
            assert_eq!(domain_in(resolver, namespace), domain, "{resolver}");
        }
    }
}
