package releases

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/proof/releases/agent"
)

type release struct{ name, program string }

// A scene is a private directory, in which a test starts agents of releases a and b.
type scene struct {
	t    *testing.T
	a, b release
	dir  string
	form string // the type of the messages, for agents that start from now on
}

// bothWays runs a test with the first release as a and the current code as b, and
// again the other way round.
func bothWays(t *testing.T, test func(s *scene)) {
	t.Helper()
	t.Parallel()
	first, current := release{"first", firstAgent(t)}, release{"current", currentAgent.Command().Path}
	for _, pair := range [][2]release{{first, current}, {current, first}} {
		t.Run("a="+pair[0].name, func(t *testing.T) {
			t.Parallel()
			test(&scene{t: t, a: pair[0], b: pair[1], dir: t.TempDir(), form: "bytes"})
		})
	}
}

// eachBothWays is bothWays for each of the variants.
func eachBothWays[V any](t *testing.T, variants []V, test func(s *scene, v V)) {
	t.Helper()
	t.Parallel()
	for _, v := range variants {
		t.Run(fmt.Sprint(v), func(t *testing.T) { bothWays(t, func(s *scene) { test(s, v) }) })
	}
}

// A process is a running agent. Its methods are for the test's own goroutine.
type process struct {
	t       *testing.T
	release release
	cmd     *exec.Cmd // nil for the child of an agent
	in      io.Writer
	out     *os.File
	lines   *bufio.Scanner
	jobs    int
	results map[string]string // by job id
}

// connect returns a process that has yet to start, and its input and output.
func (s *scene) connect(r release) (p *process, stdin, stdout *os.File) {
	stdin, in, err := os.Pipe()
	require.NoError(s.t, err)
	out, stdout, err := os.Pipe()
	require.NoError(s.t, err)
	s.t.Cleanup(func() {
		// An agent ends with its input, and the end of its output shows that it has.
		_ = in.Close()
		_ = out.SetReadDeadline(time.Now().Add(proctest.Patience))
		_, _ = io.Copy(io.Discard, out)
		_ = out.Close()
	})
	return &process{t: s.t, release: r, in: in, out: out, lines: bufio.NewScanner(out), results: map[string]string{}}, stdin, stdout
}

func (s *scene) launch(r release, env []string, extra ...*os.File) *process {
	p, stdin, stdout := s.connect(r)
	p.cmd = currentAgent.Command(s.form)
	p.cmd.Path, p.cmd.Dir = r.program, s.dir
	p.cmd.Env = append(append(p.cmd.Env, env...), "PIPEPOST_DIR="+filepath.Join(s.dir, "objects"))
	p.cmd.Stdin, p.cmd.Stdout, p.cmd.ExtraFiles = stdin, stdout, extra
	err := p.cmd.Start()
	for _, f := range append(extra, stdin, stdout) {
		_ = f.Close()
	}
	require.NoError(s.t, err)
	s.t.Cleanup(p.kill)
	return p
}

// start starts an agent, and has it do the commands.
func (s *scene) start(r release, commands ...string) *process {
	s.t.Helper()
	return s.launch(r, nil).do(commands...)
}

// pair starts an agent of a and then one of b, and has each do the commands.
func (s *scene) pair(commands ...string) (a, b *process) {
	s.t.Helper()
	return s.start(s.a, commands...), s.start(s.b, commands...)
}

// family starts a parent of release a. Its child, of release b, runs once the
// parent has done link.Start.
func (s *scene) family() (parent, child *process) {
	child, stdin, stdout := s.connect(s.b)
	return s.launch(s.a, []string{agent.ChildVariable + "=" + s.b.program}, stdin, stdout), child
}

// kill returns once the process is dead.
func (p *process) kill() {
	_ = p.cmd.Process.Kill()
	_ = p.cmd.Wait()
}

// A job is a command that a process was given.
type job struct {
	p           *process
	id, command string
}

func (j job) String() string {
	return fmt.Sprintf("%.80q, in the %s release", j.command, j.p.release.name)
}

// begin gives the process a command, and does not wait for it.
func (p *process) begin(command string) job {
	p.t.Helper()
	p.jobs++
	j := job{p, strconv.Itoa(p.jobs), command}
	_, err := fmt.Fprintln(p.in, j.id, command)
	require.NoError(p.t, err, "%s", j)
	return j
}

// block gives the process a command that must wait, and returns once it sleeps.
func (p *process) block(command string) job {
	p.t.Helper()
	return p.begin(command).blocked()
}

// want requires that a command gives the result.
func (p *process) want(command, result string) {
	p.t.Helper()
	p.begin(command).want(result)
}

// do requires that each command in turn succeeds.
func (p *process) do(commands ...string) *process {
	p.t.Helper()
	for _, command := range commands {
		p.want(command, "ok")
	}
	return p
}

// result waits for the job to end.
func (j job) result() string {
	p := j.p
	p.t.Helper()
	require.NoError(p.t, p.out.SetReadDeadline(time.Now().Add(proctest.Patience)))
	for p.results[j.id] == "" {
		if !p.lines.Scan() {
			require.FailNow(p.t, "no result", "%s: %v", j, p.lines.Err())
		}
		id, result, _ := strings.Cut(p.lines.Text(), " ")
		p.results[id] = result
	}
	return p.results[j.id]
}

func (j job) want(result string) {
	j.p.t.Helper()
	require.Equal(j.p.t, result, j.result(), "%s", j)
}

// blocked requires that the job sleeps, or comes to.
func (j job) blocked() job {
	j.p.t.Helper()
	if j.p.begin("agent.Blocked "+j.id).result() != "ok" {
		require.FailNow(j.p.t, "a call did not wait", "%s, gave %s", j, j.result())
	}
	return j
}

// cancel ends the job's context, and requires that the job ends for that reason.
func (j job) cancel() {
	j.p.t.Helper()
	j.p.do("agent.Cancel " + j.id)
	j.want("Canceled")
}
