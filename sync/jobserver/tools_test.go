package jobserver

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
)

// The client takes every slot, says how many there were, and gives them back.
var client = proctest.NewRole("client", func([]string) {
	p, err := FromEnv()
	if errors.Is(err, fs.ErrNotExist) {
		proctest.Say("none")
		return
	}
	proctest.Check(err)
	slots := 1 + inPipe(p)
	for range slots {
		proctest.Must(p.Acquire(background))
	}
	proctest.Say(slots, "slots,", inPipe(p), "left")
	proctest.Check(p.Close())
})

// tool returns a command that runs among the files, with the client as $CLIENT.
func tool(t *testing.T, files map[string]string, name string, args ...string) *exec.Cmd {
	proctest.Need(t, exec.Command(name, "--version").Run(), "install "+name)
	setFlags(t, "MAKEFLAGS", "")
	cmd, self := exec.CommandContext(proctest.Context(t), name, args...), client.Command()
	cmd.Dir, cmd.Env = t.TempDir(), append(self.Env, "CLIENT="+self.Path)
	for name, text := range files {
		require.NoError(t, os.WriteFile(filepath.Join(cmd.Dir, name), []byte(text), 0o600))
	}
	return cmd
}

func TestMakeAsServer(t *testing.T) {
	proctest.SkipIfPortable(t, "make before 4.4 offers only a pipe that has no path")
	for _, c := range []struct{ jobs, prefix, want string }{
		{"-j4", "+", "4 slots, 0 left\n"},
		{"-j1", "+", "none\n"},
		{"-j4", "", "none\n"},
	} {
		cmd := tool(t, map[string]string{"Makefile": "all:\n\t" + c.prefix + `"$$CLIENT"`}, "make", "-s", c.jobs)
		out, err := cmd.CombinedOutput() // make would complain here of a lost token
		require.NoError(t, err, "%s", out)
		if c.prefix == "" && strings.HasPrefix(string(out), "4 slots") {
			continue // from version 4.4 make offers a FIFO, which any recipe can open
		}
		assert.Equal(t, c.want, string(out))
	}
}

func TestMakeAsClient(t *testing.T) {
	const makefile = "all: a b c d e\na b c d e:\n\techo $(V); read -r _ <&3\n"
	p, cmd := pool(t, 3), tool(t, map[string]string{"Makefile": makefile}, "make")
	r, proceed, err := os.Pipe()
	require.NoError(t, err)
	defer r.Close()
	defer proceed.Close()
	var complaints bytes.Buffer
	cmd.Env, cmd.ExtraFiles, cmd.Stderr = append(cmd.Env, `MAKEFLAGS=s -j1 -- V=a\ job`), []*os.File{r}, &complaints
	acquire(t, p)
	require.NoError(t, p.Configure(cmd))

	child := proctest.Launch(t, cmd, nil).Expect("a job").Expect("a job").Expect("a job")
	assert.Zero(t, inPipe(p))
	proctest.Must(proceed.WriteString("\n\n\n\n\n"))
	child.Wait()
	assert.Equal(t, 2, inPipe(p))
	assert.Empty(t, complaints.String())
}

// Cargo is our client and passes the pool on to a build script, which is ours
// again. Were cargo to use a pool of its own, that would have one slot.
func TestCargo(t *testing.T) {
	cmd := tool(t, map[string]string{
		"Cargo.toml": "[package]\nname = 'probe'\nversion = '0.0.0'\nedition = '2021'\n[lib]\npath = 'lib.rs'\n[workspace]\n",
		"lib.rs":     "",
		"build.rs": `fn main() {
			let out = std::process::Command::new(std::env::var("CLIENT").unwrap()).output().unwrap();
			std::fs::write("seen", out.stdout).unwrap();
		}`,
	}, "cargo", "check", "--offline", "-j1", "--target-dir=target")
	p := pool(t, 7)
	acquire(t, p)
	require.NoError(t, p.Configure(cmd))
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	// Cargo may be holding a token of its own at that moment.
	assert.Regexp(t, `^[67] slots`, string(proctest.Must(os.ReadFile(filepath.Join(cmd.Dir, "seen")))))
	assert.Equal(t, 6, inPipe(p))
}
