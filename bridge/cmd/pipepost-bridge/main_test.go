package main

import (
	"bytes"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
)

var update = flag.Bool("update", false, "rewrite testdata/flags.txt")

var program = proctest.NewRole("pipepost-bridge", func([]string) { main() })

func TestMain(m *testing.M) {
	proctest.Check(flag.Set("test.parallel", "16")) // the tests mostly wait
	proctest.Main(m)
}

// host is a loopback address that no other run of these tests has, so that nobody
// takes a server's port while it restarts.
var host = fmt.Sprintf("127.%d.%d.%d", 1+os.Getpid()>>16, os.Getpid()>>8&255, os.Getpid()&255)

// A process is the command, running in a child.
type process struct {
	*proctest.Child
	t    *testing.T
	cmd  *exec.Cmd
	mu   sync.Mutex
	text bytes.Buffer
}

// command leaves out any NATS settings of whoever runs the tests. A leading
// argument such as NATS_URL=... goes into the environment.
func command(args ...string) *exec.Cmd {
	var env []string
	for len(args) > 0 && strings.Contains(args[0], "=") {
		env, args = append(env, args[0]), args[1:]
	}
	cmd := program.Command(args...)
	for _, v := range cmd.Env {
		if !strings.HasPrefix(v, "NATS_") {
			env = append([]string{v}, env...)
		}
	}
	cmd.Env = env
	return cmd
}

func start(t *testing.T, args ...string) *process {
	p := &process{t: t, cmd: command(args...)}
	p.cmd.Stderr = p
	p.Child = proctest.Launch(t, p.cmd, nil)
	t.Cleanup(func() {
		assert.NotContains(t, p.String(), "DATA RACE")
		if t.Failed() {
			t.Logf("%v logged:\n%s", args, p)
		}
	})
	return p
}

func (p *process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.text.Write(b)
}

func (p *process) String() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.text.String()
}

// logged waits for the log to match, and returns the pattern's last group.
func (p *process) logged(pattern string) string {
	p.t.Helper()
	re := regexp.MustCompile("(?s)" + pattern)
	eventually(p.t, func() bool { return re.MatchString(p.String()) }, "%q in the log", pattern)
	groups := re.FindStringSubmatch(p.String())
	return groups[len(groups)-1]
}

func (p *process) terminate() *process {
	require.NoError(p.t, p.cmd.Process.Signal(syscall.SIGTERM))
	return p
}

// status waits for the process to end by itself.
func (p *process) status() int {
	select {
	case <-p.Lines: // it prints nothing, so this is the end of its output
	case <-time.After(proctest.Patience):
	}
	p.Kill()
	return p.cmd.ProcessState.ExitCode()
}

func eventually(t *testing.T, condition func() bool, what ...any) {
	t.Helper()
	require.Eventually(t, condition, proctest.Patience, 5*time.Millisecond, what...)
}

// finish runs the command to its end.
func finish(t *testing.T, args ...string) (status int, output string) {
	var text bytes.Buffer
	cmd := command(args...)
	cmd.Stdout, cmd.Stderr = &text, &text
	require.NoError(t, cmd.Start())
	defer time.AfterFunc(proctest.Patience, func() { _ = cmd.Process.Kill() }).Stop()
	_ = cmd.Wait()
	return cmd.ProcessState.ExitCode(), text.String()
}

// A node is the server command.
type node struct {
	*process
	address, store string
}

func startNode(t *testing.T, flags ...string) *node {
	n := &node{address: host + ":0", store: t.TempDir()}
	n.start(t, flags...)
	return n
}

func (n *node) start(t *testing.T, flags ...string) {
	n.process = start(t, append([]string{"server", "--listen", n.address, "--store", n.store}, flags...)...)
	n.address = n.logged(`msg=serving address=(\S+)`)
}

func connect(t *testing.T, servers string) *nats.Conn {
	nc, err := nats.Connect(servers, nats.Timeout(proctest.Patience), nats.MaxReconnects(-1), nats.ReconnectWait(50*time.Millisecond))
	require.NoError(t, err)
	t.Cleanup(nc.Close)
	return nc
}

func TestCommandsAndFlagsMatchTheListing(t *testing.T) {
	var listing strings.Builder
	root := newRoot(slog.Default())
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		fmt.Fprintln(&listing, cmd.Use)
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			fmt.Fprintf(&listing, "  --%s", f.Name)
			if f.Shorthand != "" {
				fmt.Fprintf(&listing, " -%s", f.Shorthand)
			}
			fmt.Fprintf(&listing, " %s %q", f.Value.Type(), f.DefValue)
			for _, variable := range f.Annotations[variableKey] {
				fmt.Fprintf(&listing, " $%s", variable)
			}
			fmt.Fprintln(&listing)
		})
	}
	const path = "testdata/flags.txt"
	if *update {
		require.NoError(t, os.WriteFile(path, []byte(listing.String()), 0o644))
	}
	assert.False(t, root.HasFlags(), "the listing has only the subcommands' flags")
	assert.Equal(t, string(proctest.Must(os.ReadFile(path))), listing.String(), "if the change is meant, run go test -update")
}

func TestMistakesGetAClearErrorAndStatus(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	to := "--server=" + n.address
	for _, c := range []struct {
		status int
		want   string
		args   []string
	}{
		{2, "unknown command", []string{"exprot"}},
		{2, "export MAILBOX SUBJECT", []string{"export", to, "jobs"}},
		{2, "unknown flag", []string{"expose", to, "--replicas=3", "a", "b"}},
		{1, "no space or wildcard", []string{"import", to, "jobs.*", "jobs"}},
		{1, "capacity is -2", []string{"export", to, "--capacity=-2", "a", "b"}},
		{1, "go together", []string{"proxy", to, "--tlscert=x", "a", "b"}},
		{1, "no such file", []string{"proxy", to, "--creds", t.TempDir() + "/missing", "a", "b"}},
		{2, `give "always"`, []string{"server", "--store", t.TempDir(), "--listen", host + ":0", "--sync=never"}},
		{2, "1ms or more", []string{"server", "--store", t.TempDir(), "--listen", host + ":0", "--sync=0s"}},
		{1, "HOST:PORT", []string{"server", "--store", t.TempDir(), "--listen", host}},
		{1, "address already in use", []string{"server", "--store", t.TempDir(), "--listen", n.address}},
		{1, "another server", []string{"server", "--store", n.store, "--listen", host + ":0"}},
	} {
		status, output := finish(t, c.args...)
		assert.Equal(t, c.status, status, c.args)
		assert.Contains(t, output, c.want)
	}
	n.terminate().Wait()
}

func TestTheServersStoreIsInTheStateDirectory(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	assert.Equal(t, dir+"/pipepost-bridge", start(t, "XDG_STATE_HOME="+dir, "server", "--listen", host+":0").logged(`store=(\S+)\n`))
	assert.Equal(t, dir+"/.local/state/pipepost-bridge", start(t, "XDG_STATE_HOME=", "HOME="+dir, "server", "--listen", host+":0").logged(`store=(\S+)\n`))
}
