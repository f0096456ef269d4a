//go:build linux

// Package harsh_test runs the library at its limits and in hard surroundings.
//
// Whatever a test changes belongs to its own processes: a mount namespace, a
// resource limit, or a numeric user id that has no account. Tests that need root or
// namespaces skip without them.
package harsh_test

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/proctest"
)

const (
	apartVariable  = "PIPEPOST_TEST_APART"
	mountsVariable = "PIPEPOST_TEST_PARENT_MOUNTS"
	// self reaches the test binary even for a user who cannot search its directory.
	self = "/proc/self/exe"
)

func TestMain(m *testing.M) {
	if parents, ok := os.LookupEnv(mountsVariable); ok {
		proctest.Check(os.Unsetenv(mountsVariable))
		if mountNamespace() == parents {
			panic("the mount namespace is not private")
		}
		if err := unix.Mount("tmpfs", "/tmp", "tmpfs", 0, "mode=1777"); err != nil {
			fmt.Println("--- SKIP: needs leave to mount a tmpfs:", err)
			return
		}
	}
	proctest.Check(flag.Set("test.parallel", "4")) // the longest test only waits
	proctest.Main(m)
}

func mountNamespace() string { return proctest.Must(os.Readlink("/proc/self/ns/mnt")) }

// apart runs the calling test again in a process of its own, changed by the given
// functions. It reports true in that process, where the test is to go on.
func apart(t *testing.T, changes ...func(*testing.T, *exec.Cmd)) bool {
	t.Helper()
	if os.Getenv(apartVariable) == t.Name() {
		return true
	}
	t.Parallel()
	cmd := exec.CommandContext(t.Context(), self, "-test.v", "-test.timeout=10m", "-test.run=^"+regexp.QuoteMeta(t.Name())+"$")
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), apartVariable+"="+t.Name()), &syscall.SysProcAttr{}
	for _, change := range changes {
		change(t, cmd)
	}
	raw, err := cmd.CombinedOutput()
	skipIfRefused(t, err)
	out := "| " + strings.ReplaceAll(string(raw), "\n", "\n| ")
	require.NoError(t, err, out)
	if strings.Contains(out, "| --- SKIP") {
		t.Skip(out)
	}
	require.Contains(t, out, "--- PASS: "+t.Name())
	return false
}

// skipIfRefused skips a test whose child could not be given its namespace or user.
func skipIfRefused(t *testing.T, startErr error) {
	t.Helper()
	if errors.Is(startErr, unix.EPERM) || errors.Is(startErr, unix.EINVAL) {
		t.Skip("needs namespaces and other user ids, which this system refuses:", startErr)
	}
}

func needRoot(t *testing.T, why string) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("needs root, " + why)
	}
}

// withOwnTmp gives the process a mount namespace with an empty /tmp.
func withOwnTmp(t *testing.T, cmd *exec.Cmd) {
	needRoot(t, "for a mount namespace")
	cmd.SysProcAttr.Unshareflags = unix.CLONE_NEWNS // which also stops mounts from spreading
	cmd.Env = append(cmd.Env, mountsVariable+"="+mountNamespace(), "TMPDIR=/tmp")
}

// testID returns a user or group id, below 8, that no account or other run has.
func testID(n int) uint32 { return uint32(1_000_000_000 + os.Getpid()*8 + n) }

func user(n int, groups ...uint32) *syscall.Credential {
	return &syscall.Credential{Uid: testID(n), Gid: testID(n), Groups: groups}
}

func asUser(n int) func(*testing.T, *exec.Cmd) {
	return func(t *testing.T, cmd *exec.Cmd) {
		needRoot(t, "to become a test user")
		cmd.SysProcAttr.Credential = user(n)
		cmd.Env = append(cmd.Env, "TMPDIR=/tmp")
	}
}

func soak(t *testing.T) {
	t.Helper()
	if os.Getenv("PIPEPOST_SOAK") != "1" {
		t.Skip("set PIPEPOST_SOAK=1")
	}
}

// use takes the results of a constructor, and closes the handle when the test ends.
func use[H io.Closer](h H, err error) func(*testing.T) H {
	return func(t *testing.T) H {
		t.Helper()
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, h.Close()) })
		return h
	}
}

// got takes the results of a call that must succeed.
func got[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		require.NoError(t, err)
		return v
	}
}

func entries(t *testing.T, dir string) (names []string) {
	t.Helper()
	for _, e := range got(os.ReadDir(dir))(t) {
		names = append(names, e.Name())
	}
	return names
}

// inBackground runs call n times at once, and returns the channel of its results.
func inBackground(n int, call func(i int) error) <-chan error {
	results := make(chan error, n)
	for i := range n {
		go func() { results <- call(i) }()
	}
	return results
}

func requireAll(t *testing.T, n int, results <-chan error) {
	t.Helper()
	for range n {
		require.NoError(t, <-results)
	}
}
