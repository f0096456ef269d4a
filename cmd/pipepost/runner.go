package main

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
	"github.com/pipepost/pipepost/internal/object"
)

// A runner is a pool that runs a command for each message.
type runner struct {
	pool
	command    child.Runner
	format     format
	asArgument bool
}

func (r *runner) addTo(cmd *cobra.Command, what string) {
	addFlag(cmd, &r.jobs, parseJobs, "jobs", "j", "1", "the `number` of commands to run at once, or 0 for one for each CPU")
	cmd.Flags().BoolVar(&r.asArgument, "arg", false, "give CMD the "+what+" as its last argument, not as its input")
}

// runCommands runs the pool, whose messages stay on loan for as long as any of their jobs lives.
func (r *runner) runCommands(dir string) error {
	bell, err := object.Join(dir, r.settings.Perm)
	if err != nil {
		return err
	}
	defer bell.Leave()
	defer r.command.Guard(bell)()
	return r.run(r.command.Interrupted)
}

func (r *runner) job(m message) child.Job {
	if r.asArgument {
		return child.Job{Args: []string{r.format.commandArgument(m)}}
	}
	return child.Job{Input: r.format.commandInput(m)}
}

func (r *runner) remarkIfCutOff(m message, result child.Result) {
	if result.CutOff {
		r.remark("%s left a process running, whose output is no longer read", excerpt(m))
	}
}

// failure says why a job did not succeed, as the end of a sentence about its message.
func failure(result child.Result) error {
	switch {
	case result.Fault != nil:
		return result.Fault
	case result.Interrupted:
		return errors.New("was interrupted")
	}
	return fmt.Errorf("failed with %v", result.Status)
}

// asJSON returns a message as recv --json prints it, less the newline.
func asJSON(m message) []byte {
	return bytes.TrimSuffix(format{json: true}.printer(false).Append(nil, m), []byte("\n"))
}

// excerpt names a message in a remark.
func excerpt(m message) string {
	const longest, columns = 256, 60
	text := asJSON(m)
	if render.IsString(m) { // JSON would hide a name that is not UTF-8 in base64
		text = fmt.Appendf(nil, "%.*q", longest, format{}.commandArgument(m))
	}
	return "message " + render.Fit(strings.ToValidUTF8(string(text[:min(len(text), longest)]), ""), columns)
}
