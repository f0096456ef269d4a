//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// mounter keeps a file system mounted in its own namespace, until the test ends.
var mounter = proctest.NewRole("mounter", func(args []string) {
	if out, err := exec.Command("mount", args...).CombinedOutput(); err != nil {
		proctest.Say(fmt.Sprintf("%v: %q", err, out))
		return
	}
	proctest.Say("mounted")
	proctest.Hear()
})

// unavailable skips a test that this machine cannot run, but fails it in CI.
func unavailable(t *testing.T, why ...any) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(why...)
	}
	t.Skip(why...)
}

// mount returns a path into a file system that is mounted in a private namespace.
func mount(t *testing.T, args ...string) string {
	if err := exec.Command("unshare", "--mount", "true").Run(); err != nil {
		unavailable(t, "needs root, for a mount namespace:", err)
	}
	dir := t.TempDir()
	cmd := mounter.Command(append(args, dir)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS} // which also stops mounts from spreading
	child := proctest.Launch(t, cmd, nil)
	if outcome := child.Line(); outcome != "mounted" {
		unavailable(t, "cannot mount", args, outcome)
	}
	return fmt.Sprintf("/proc/%d/root%s", child.PID(), dir)
}

// fill uses up a file system, and returns a function that frees the space again.
func fill(t *testing.T, dir string) (free func()) {
	require.ErrorIs(t, os.WriteFile(dir+"/filler", make([]byte, smallDisk+1), 0o600), syscall.ENOSPC)
	return func() { require.NoError(t, os.Remove(dir+"/filler")) }
}

const smallDisk = 16 << 20

func startNodeIn(t *testing.T, disk string, flags ...string) *node {
	n := &node{address: host + ":0", store: disk + "/store"}
	n.start(t, flags...)
	return n
}

// exportBacklog starts an export of a sealed mailbox, whose messages begin with their numbers.
func exportBacklog(t *testing.T, n *node, from, to int) *process {
	dir := t.TempDir()
	out := proctest.Must(mailbox.Create[string]("out", mailbox.Unbounded, mailbox.Dir(dir), mailbox.Persistent()))
	defer out.Close()
	for i := from; i < to; i++ {
		require.NoError(t, out.Send(t.Context(), fmt.Sprintf("%-10000d", i)))
	}
	require.NoError(t, out.Seal())
	return start(t, "export", "out", "jobs", "--dir", dir, "--server", n.address, "--timeout", "2s")
}

// requireImport requires that each message below count arrives.
func requireImport(t *testing.T, n *node, count int) {
	dir := t.TempDir()
	in := proctest.Must(mailbox.Create[string]("in", mailbox.Unbounded, mailbox.Dir(dir)))
	defer in.Close()
	start(t, "import", "jobs", "in", "--dir", dir, "--server", n.address)
	missing := map[string]bool{}
	for i := range count {
		missing[fmt.Sprintf("%-10000d", i)] = true
	}
	for ctx := proctest.Context(t); len(missing) > 0; {
		text, err := in.Receive(ctx)
		require.NoError(t, err, "%d messages are missing", len(missing))
		delete(missing, text)
	}
}

func TestTheServerExitsWithTheCauseWhenItsDiskFills(t *testing.T) {
	t.Parallel()
	disk := mount(t, "-t", "tmpfs", "-o", fmt.Sprint("size=", smallDisk), "tmpfs")
	n := startNodeIn(t, disk)
	exportBacklog(t, n, 0, 50).Wait()
	free := fill(t, disk)
	exporter := exportBacklog(t, n, 50, 100)
	n.logged(`msg=failed error="cannot write to the store.*no space left on device`)
	assert.Equal(t, 1, n.status())

	free()
	n.start(t)
	exporter.Wait()
	requireImport(t, n, 100)
}

func TestAServerThatStartsOnAFullDiskRecoversWithIt(t *testing.T) {
	t.Parallel()
	disk := mount(t, "-t", "tmpfs", "-o", fmt.Sprint("size=", smallDisk), "tmpfs")
	free := fill(t, disk)
	require.NoError(t, os.Truncate(disk+"/filler", smallDisk-512<<10))
	n := startNodeIn(t, disk)
	exporter := exportBacklog(t, n, 0, 100)
	exporter.logged("waiting for room")
	free()
	exporter.Wait()
	requireImport(t, n, 100)
}

// A copy of a mounted image holds what a power cut would leave.
func TestWithSyncAlwaysAPowerCutLosesNoConfirmedMessage(t *testing.T) {
	t.Parallel()
	for sync, survives := range map[string]bool{"always": true, "1h": false} {
		t.Run(sync, func(t *testing.T) {
			t.Parallel()
			image := t.TempDir() + "/image"
			if out, err := exec.Command("mkfs.ext4", "-q", image, "32M").CombinedOutput(); err != nil {
				unavailable(t, "needs mkfs.ext4:", err, string(out))
			}
			n := startNodeIn(t, mount(t, "-o", "loop,commit=3600", image), "--sync", sync)
			exportBacklog(t, n, 0, 100).Wait()
			n.Kill()
			require.NoError(t, os.WriteFile(image+".cut", proctest.Must(os.ReadFile(image)), 0o600))

			n = startNodeIn(t, mount(t, "-o", "loop", image+".cut"))
			if survives {
				requireImport(t, n, 100)
				return
			}
			_, err := proctest.Must(jetstream.New(connect(t, n.address))).Stream(proctest.Context(t), "pipepost_jobs")
			assert.ErrorIs(t, err, jetstream.ErrStreamNotFound, "the cut is real")
		})
	}
}
