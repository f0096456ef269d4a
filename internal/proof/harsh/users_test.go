//go:build linux

package harsh_test

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

func makeDir(t *testing.T, path string, uid, gid uint32, mode fs.FileMode) string {
	t.Helper()
	require.NoError(t, os.Mkdir(path, 0o700))
	require.NoError(t, os.Chown(path, int(uid), int(gid)))
	require.NoError(t, os.Chmod(path, mode))
	return path
}

func defaultDir(uid uint32) string { return fmt.Sprintf("/tmp/pipepost-%d", uid) }

func TestScenarioSharingWithAnotherUserFails(t *testing.T) {
	if !apart(t, withOwnTmp) {
		return
	}
	team := testID(7)
	inTeam := func(n int) *syscall.Credential { return &syscall.Credential{Uid: testID(n), Gid: team} }
	for name, tc := range map[string]struct {
		alice, bob *syscall.Credential
		dir, perm  string
	}{
		"primary group":       {inTeam(0), inTeam(1), "/tmp/primary", "660"},
		"supplementary group": {inTeam(0), user(1, team), "/tmp/supplementary", "660"},
		"set-group-id parent": {user(0, team), user(1, team), makeDir(t, "/tmp/team", 0, team, 0o770|fs.ModeSetgid) + "/a/b", "660"},
		"everybody":           {user(0), user(1), "/tmp/everybody", "666"},
	} {
		t.Run(name, func(t *testing.T) {
			alice, bob := startAgent(t, "alice", tc.dir, as(tc.alice)), startAgent(t, "bob", tc.dir, as(tc.bob))
			offer(alice, "", tc.perm)
			bob.Tell("register bob").Expect("ok")
			reach(bob, "", "alice got bob")

			bob.Tell("mutex lock").Expect("ok")
			for _, turn := range [][2]*proctest.Child{{bob, alice}, {alice, bob}} {
				holder, waiter := turn[0], turn[1]
				holder.Tell("lock").Expect("locked, abandoned false")
				waiter.Tell("lock")
				proctest.AwaitWaiters(t, tc.dir, "lock", 1)
				holder.Tell("unlock").Expect("ok")
				waiter.Expect("locked, abandoned false").Tell("unlock").Expect("ok")
			}
			alice.Tell("lock").Expect("locked, abandoned false")

			offer(alice, "-private", "600")
			reach(bob, "-private", "denied")
			bob.Tell("mutex lock-private").Expect("denied")
			bob.Tell("sweep").Expect("removed 0")
			alice.Tell("umask").Expect("077")
			bob.Tell("umask").Expect("077")

			bob.Tell("mutex lock").Expect("ok").Tell("lock")
			proctest.AwaitWaiters(t, tc.dir, "lock", 1)
			alice.Kill()
			bob.Expect("locked, abandoned true")
			bob.Tell("ask node").Expect("gone")
			bob.Tell("serve box").Expect("ok")
		})
	}
	t.Run("outsider", func(t *testing.T) {
		dir := makeDir(t, "/tmp/open", 0, 0, 0o777)
		alice, outsider := startAgent(t, "alice", dir, as(inTeam(0))), startAgent(t, "outsider", dir, as(user(2)))
		offer(alice, "", "660")
		outsider.Tell("register outsider").Expect("ok")
		reach(outsider, "", "denied")
		outsider.Tell("mutex lock").Expect("denied")
	})
	t.Run("root and a user's private objects", func(t *testing.T) {
		alice, root := startAgent(t, "alice", "/tmp/alice", as(user(0))), startAgent(t, "root", "/tmp/alice", as(nil))
		offer(alice, "", "600")
		root.Tell("register root").Expect("ok")
		reach(root, "", "alice got root")
	})
}

func TestScenarioTwoUsersCollide(t *testing.T) {
	if !apart(t, withOwnTmp) {
		return
	}
	for name, tc := range map[string]struct {
		users [2]*syscall.Credential
		dirs  [2]string
		made  []string
	}{
		"two roots": {[2]*syscall.Credential{user(0), user(0)}, [2]string{"/tmp/one", "/tmp/two"}, []string{"/tmp/one", "/tmp/two"}},
		"two users": {[2]*syscall.Credential{user(0), user(1)}, [2]string{}, []string{defaultDir(testID(0)), defaultDir(testID(1))}},
	} {
		t.Run(name, func(t *testing.T) {
			before := got(filepath.Glob("/tmp/*"))(t)
			var servers, clients [2]*proctest.Child
			for i, who := range tc.users {
				servers[i], clients[i] = startAgent(t, fmt.Sprint("server", i), tc.dirs[i], as(who)), startAgent(t, "client", tc.dirs[i], as(who))
				offer(servers[i], "", "600")
				servers[i].Tell("trylock").Expect("true")
				clients[i].Tell("register client").Expect("ok")
			}
			reach(clients[0], "", "server0 got client")
			servers[0].Kill()
			clients[0].Tell("call box").Expect("missing")
			reach(clients[1], "", "server1 got client")
			clients[1].Tell("mutex lock").Expect("ok").Tell("trylock").Expect("false")

			require.ElementsMatch(t, append(before, tc.made...), got(filepath.Glob("/tmp/*"))(t))
			for _, dir := range tc.made {
				require.Equal(t, fs.ModeDir|0o700, got(os.Lstat(dir))(t).Mode())
			}
		})
	}
}

func TestUnsafeDefaultDirectoryIsRefused(t *testing.T) {
	if !apart(t, withOwnTmp) {
		return
	}
	t.Setenv("PIPEPOST_DIR", "")
	symlink := func(t *testing.T, target, path string) string {
		require.NoError(t, os.Symlink(target, path))
		return target
	}
	// Each returns the directory in which nothing must appear.
	for name, tc := range map[string]struct {
		plant func(t *testing.T, path string, uid uint32) string
		cause string
	}{
		"another user's, open": {func(t *testing.T, path string, _ uint32) string {
			return makeDir(t, path, testID(1), testID(1), 0o777)
		}, "another user"},
		"another user's, closed": {func(t *testing.T, path string, _ uint32) string {
			return makeDir(t, path, testID(1), testID(1), 0o700)
		}, "another user"},
		"open to others": {func(t *testing.T, path string, uid uint32) string {
			return makeDir(t, path, uid, uid, 0o777)
		}, "other users"},
		"symbolic link": {func(t *testing.T, path string, uid uint32) string {
			return symlink(t, makeDir(t, path+"-target", uid, uid, 0o700), path)
		}, "symbolic link"},
		"dangling symbolic link": {func(t *testing.T, path string, uid uint32) string {
			return filepath.Dir(symlink(t, makeDir(t, path+"-target", uid, uid, 0o700)+"/missing", path))
		}, "symbolic link"},
	} {
		t.Run(name, func(t *testing.T) {
			var watched []string
			for _, uid := range []uint32{0, testID(0)} {
				watched = append(watched, tc.plant(t, defaultDir(uid), uid))
				defer os.RemoveAll(defaultDir(uid))
				defer os.RemoveAll(defaultDir(uid) + "-target")
			}
			// No permission stops root, so only the library's own checks can.
			_, errBox := mailbox.Create[int]("", 1)
			_, errLock := sync.OpenMutex("lock")
			_, errDoor := link.Listen("door")
			for _, err := range []error{errBox, errLock, errDoor, sync.Remove("lock")} {
				require.ErrorIs(t, err, fs.ErrPermission)
				require.ErrorContains(t, err, defaultDir(0))
				require.ErrorContains(t, err, tc.cause)
			}
			victim := startAgent(t, "victim", "", as(user(0)))
			for _, command := range []string{"serve", "call", "mutex", "register", "listen", "dial"} {
				victim.Tell(command, "name").Expect("denied")
			}
			for _, dir := range watched {
				require.Empty(t, entries(t, dir))
			}
		})
	}
}

func TestScenarioPIDsMeanNothingAcrossContainers(t *testing.T) {
	t.Parallel()
	needRoot(t, "for PID namespaces")
	contained := syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWPID}
	probe := exec.Command(self, "-test.run=^$")
	probe.SysProcAttr = &contained
	skipIfRefused(t, probe.Run())

	dir := t.TempDir()
	start := func(label string) *proctest.Child {
		return startAgent(t, label, dir, contained).Tell("pid").Expect("1")
	}
	a, b, c := start("a"), start("b"), start("c")
	offer(a, "", "600")
	offer(b, "-b", "600")
	c.Tell("register c").Expect("ok")
	reach(b, "", "a got b")
	reach(a, "-b", "b got a")
	a.Tell("lock").Expect("locked, abandoned false")
	b.Tell("mutex lock").Expect("ok").Tell("unlock")
	require.Contains(t, b.Line(), sync.ErrNotHeld.Error())
	b.Tell("sweep").Expect("removed 0")

	a.Stop()
	b.Tell("lock")
	proctest.AwaitWaiters(t, dir, "lock", 1)
	for pause := time.Now(); time.Since(pause) < 5*time.Second; time.Sleep(250 * time.Millisecond) {
		c.Tell("sweep").Expect("removed 0")
		c.Tell("serve box").Expect("exists")
		require.Empty(t, b.Lines, "a stopped holder was taken for dead")
	}
	a.Continue()
	reach(c, "", "a got c")

	c.Tell("watch node")
	proctest.AwaitWaiters(t, dir, "lock", 1)
	require.Empty(t, c.Lines)
	a.Kill()
	b.Expect("locked, abandoned true")
	c.Expect("ended").Tell("serve box").Expect("ok")
}
