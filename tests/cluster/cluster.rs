//! The lab as the tests see it: commands, reads from the API server, and a namespace for each test.

use std::fmt::Debug;
use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::{LazyLock, Once, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

pub const BINARY: &str = env!("CARGO_BIN_EXE_replistore");
pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Long enough for a loaded machine. A passing test never waits this long.
const PATIENCE: Duration = Duration::from_secs(150);

/// Runs a program, and returns what it printed or its complaint.
pub fn attempt(program: &str, arguments: &[&str], input: &str) -> Result<String, String> {
    let mut command = Command::new(program);
    command.args(arguments).current_dir(ROOT).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

#[track_caller]
pub fn run(program: &str, arguments: &[&str]) -> String {
    match attempt(program, arguments, "") {
        Ok(output) => output,
        Err(complaint) => panic!("{program} {arguments:?}: {complaint}"),
    }
}

#[track_caller]
pub fn lab(arguments: &[&str]) -> String {
    run(&format!("{ROOT}/tests/lab/lab"), arguments)
}

/// The folder of the client libraries and promtool.
pub fn tools() -> String {
    run(&format!("{ROOT}/tests/cluster/get-tools"), &[]).trim().into()
}

/// Installs the chart with this build and the given Helm flags, and waits until no earlier operator is left.
pub fn deploy(flags: &[&str]) {
    run(&format!("{ROOT}/tests/lab/deploy"), &[&[BINARY], flags].concat());
    eventually("earlier operators end", || check(operators(), |pods| !pods.iter().any(is_terminating)));
}

pub fn operators() -> Vec<Value> {
    list("/api/v1/namespaces/replistore/pods")
}

/// The pod of the operator that holds the Lease.
pub fn leader() -> Value {
    eventually("an operator leads", || {
        let lease = get("/apis/coordination.k8s.io/v1/namespaces/replistore/leases/replistore-operator");
        let holder = lease["spec"]["holderIdentity"].as_str().unwrap_or_default();
        let pod = operators().into_iter().find(|pod| holder.starts_with(name_of(pod)));
        pod.ok_or_else(|| holder.to_owned())
    })
}

/// Reads from the API server. Something that does not exist is `null`.
pub fn get(path: &str) -> Value {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());
    static CLIENT: LazyLock<kube::Client> = LazyLock::new(|| RUNTIME.block_on(kube::Client::try_default()).unwrap());
    let client = CLIENT.clone();
    let request = kube::core::Request::new(path).list(&Default::default()).unwrap();
    match RUNTIME.block_on(client.request(request)) {
        Ok(value) => value,
        Err(kube::Error::Api(status)) if status.code == 404 => Value::Null,
        Err(error) => panic!("GET {path}: {error}"),
    }
}

pub fn list(path: &str) -> Vec<Value> {
    get(path)["items"].as_array().cloned().unwrap_or_default()
}

pub fn name_of(object: &Value) -> &str {
    object["metadata"]["name"].as_str().unwrap()
}

pub fn is_terminating(object: &Value) -> bool {
    !object["metadata"]["deletionTimestamp"].is_null()
}

/// The security context that a container needs in a test's namespace.
pub fn restricted() -> Value {
    json!({
        "runAsNonRoot": true,
        "allowPrivilegeEscalation": false,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    })
}

/// Waits until `probe` succeeds. If it never does, its last error is shown.
#[track_caller]
pub fn eventually<T, E: Debug>(what: &str, mut probe: impl FnMut() -> Result<T, E>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match probe() {
            Ok(value) => return value,
            Err(last) => assert!(Instant::now() < deadline, "timed out waiting until {what}; last seen: {last:?}"),
        }
        std::thread::sleep(Duration::from_millis(200));
    }
}

/// For [`eventually`]: the value, as a success if it passes.
pub fn check<T: Debug>(value: T, passes: impl FnOnce(&T) -> bool) -> Result<T, String> {
    if passes(&value) { Ok(value) } else { Err(format!("{value:?}").chars().take(4000).collect()) }
}

/// Undoes a change to the cluster, even if the test fails.
pub struct Undo<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Undo<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

static CLUSTER: RwLock<()> = RwLock::new(());

/// A namespace that enforces the `restricted` Pod Security level.
pub struct Namespace {
    pub name: String,
    _shared: Option<RwLockReadGuard<'static, ()>>,
    _exclusive: Option<RwLockWriteGuard<'static, ()>>,
}

impl Namespace {
    /// For a test that keeps to its own namespace.
    pub fn new(purpose: &str) -> Self {
        Self::create(purpose, Some(CLUSTER.read().unwrap_or_else(PoisonError::into_inner)), None)
    }

    /// For a test that disturbs nodes or the operator: no other runs meanwhile.
    pub fn exclusive(purpose: &str) -> Self {
        Self::create(purpose, None, Some(CLUSTER.write().unwrap_or_else(PoisonError::into_inner)))
    }

    fn create(
        purpose: &str,
        shared: Option<RwLockReadGuard<'static, ()>>,
        exclusive: Option<RwLockWriteGuard<'static, ()>>,
    ) -> Self {
        // These tests drain nodes and uninstall charts, so they must never meet someone's own cluster.
        let in_lab = std::env::var("LAB_DIR").is_ok_and(|dir| std::env::var("KUBECONFIG") == Ok(dir + "/kubeconfig"));
        assert!(in_lab, "these tests run only in the lab: use `make e2e`");
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| deploy(&[]));

        let namespace =
            Self { name: format!("{purpose}-{}", std::process::id()), _shared: shared, _exclusive: exclusive };
        let metadata = json!({"name": namespace.name, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}});
        namespace.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})).unwrap();
        namespace
    }

    #[track_caller]
    pub fn kubectl(&self, arguments: &[&str]) -> String {
        run("kubectl", &[&["-n", &self.name], arguments].concat())
    }

    pub fn try_kubectl(&self, arguments: &[&str]) -> Result<String, String> {
        attempt("kubectl", &[&["-n", &self.name], arguments].concat(), "")
    }

    pub fn apply(&self, object: &Value) -> Result<String, String> {
        attempt("kubectl", &["-n", &self.name, "apply", "-f", "-"], &object.to_string())
    }

    /// `what` is a plural, or a plural, a slash and a name.
    pub fn get(&self, what: &str) -> Value {
        let group = match what.split('/').next().unwrap() {
            "replicatedstores" | "storebackups" => "apis/replistore.io/v1alpha1",
            "statefulsets" | "controllerrevisions" => "apis/apps/v1",
            "poddisruptionbudgets" => "apis/policy/v1",
            "networkpolicies" => "apis/networking.k8s.io/v1",
            "endpointslices" => "apis/discovery.k8s.io/v1",
            _ => "api/v1",
        };
        get(&format!("/{group}/namespaces/{}/{what}", self.name))
    }

    pub fn list(&self, plural: &str) -> Vec<Value> {
        self.get(plural)["items"].as_array().cloned().unwrap_or_default()
    }

    /// Everything that a store could have left here, as `plural/name`.
    pub fn contents(&self) -> Vec<String> {
        let plurals = "replicatedstores statefulsets controllerrevisions pods services endpointslices secrets \
                       configmaps poddisruptionbudgets networkpolicies persistentvolumeclaims";
        let names = |plural| self.list(plural).into_iter().map(move |object| format!("{plural}/{}", name_of(&object)));
        plurals.split(' ').flat_map(names).filter(|name| name != "configmaps/kube-root-ca.crt").collect()
    }

    fn explain_failure(&self) {
        let show = |arguments: &[&str]| attempt("kubectl", arguments, "").unwrap_or_else(|complaint| complaint);
        let name = self.name.as_str();
        println!("{}", show(&["-n", name, "get", "replicatedstores", "-o", "jsonpath={.items[*].status}"]));
        println!("{}", show(&["-n", name, "get", "pods,events", "-o", "wide"]));
        println!(
            "{}",
            show(&["-n", name, "logs", "-l", "app.kubernetes.io/name", "--prefix", "--tail=40", "--ignore-errors"])
        );
        let operators = show(&[
            "-n",
            "replistore",
            "logs",
            "-l",
            "app.kubernetes.io/name",
            "--prefix",
            "--tail=2000",
            "--ignore-errors",
        ]);
        operators.lines().filter(|line| line.contains(name)).for_each(|line| println!("{line}"));
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.explain_failure();
        }
        let _ = attempt("kubectl", &["delete", "namespace", &self.name, "--wait=false"], "");
    }
}
