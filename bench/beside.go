package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
)

// besideGroup builds the benchmark of another git revision in dir, and returns
// rows in which that revision's workers take turns with ours.
func besideGroup(ctx context.Context, revision, dir string) (rowGroup, error) {
	commit, program, err := buildRevision(ctx, revision, dir)
	if err != nil {
		return rowGroup{}, fmt.Errorf("-beside %q: %w", revision, err)
	}
	g := rowGroup{name: "beside", title: "Beside revision " + commit}
	for _, model := range []*row{smallStream, smallTrip} {
		r := newRow(model.name, model.workload)
		for _, c := range lanes {
			theirs := *c
			theirs.name, theirs.program = c.name+" at "+commit, program
			r.field = append(r.field, c, &theirs)
			g.targets = append(g.targets, target{r, c, 1, group{&theirs}, usual})
		}
		g.rows = append(g.rows, r)
	}
	return g, nil
}

// buildRevision takes the revision from the repository of the working directory.
func buildRevision(ctx context.Context, revision, dir string) (commit, program string, err error) {
	// command runs nothing once one has failed.
	command := func(in, name string, args ...string) string {
		if err != nil {
			return ""
		}
		var out, complaint bytes.Buffer
		cmd := exec.CommandContext(ctx, name, args...)
		cmd.Dir, cmd.Stdout, cmd.Stderr = in, &out, &complaint
		if err = cmd.Run(); err != nil {
			err = errors.Join(fmt.Errorf("%s %s: %w", name, args[0], err), errors.New(strings.TrimSpace(complaint.String())))
		}
		return strings.TrimSpace(out.String())
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return "", "", err
	}
	archive, program := filepath.Join(dir, "source.tar"), filepath.Join(dir, "worker")
	top := command("", "git", "rev-parse", "--show-toplevel")
	commit = command(top, "git", "rev-parse", "--verify", "--short", "--end-of-options", revision+"^{commit}")
	command(top, "git", "archive", "--output", archive, commit)
	command(dir, "tar", "-xf", archive)
	command(filepath.Join(dir, "bench"), "go", "build", "-buildvcs=false", "-o", program, ".")
	return commit, program, err
}
