package main

import (
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/inspect"
)

// A parsed is a flag with a syntax of its own.
type parsed[T any] struct {
	into  *T
	text  string
	parse func(string) (T, error)
}

func (p *parsed[T]) String() string { return p.text }
func (p *parsed[T]) Type() string   { return "value" }

func (p *parsed[T]) Set(text string) (err error) {
	p.text = text
	*p.into, err = p.parse(text)
	return err
}

// addFlag adds a parsed flag. With no default it leaves *into as it is.
func addFlag[T any](cmd *cobra.Command, into *T, parse func(string) (T, error), name, short, byDefault, usage string) {
	p := &parsed[T]{into: into, parse: parse}
	if byDefault != "" {
		if err := p.Set(byDefault); err != nil {
			panic(err)
		}
	}
	cmd.Flags().VarP(p, name, short, usage)
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.NoFileCompletions)
}

func addPerm(cmd *cobra.Command, perm *fs.FileMode) {
	addFlag(cmd, perm, parsePerm, "perm", "", "600", "who may use a new object, as a `mode` such as 660 or g+rw")
}

// addPermIfNew is addPerm for a command that also uses an object that exists,
// whatever its mode. The command says so if that is not the mode asked for.
func (a *app) addPermIfNew(cmd *cobra.Command, perm *fs.FileMode) {
	addPerm(cmd, perm)
	cmd.PreRun = func(_ *cobra.Command, args []string) {
		if !cmd.Flags().Changed("perm") {
			return
		}
		if o, _ := a.look(args[0]); o.Perm != "" && o.State != inspect.Dead && o.Settings.Perm != *perm&0o666 {
			remark(`%q keeps its mode %s, since --perm is only for a new object; to change it, run "%s" first`, args[0], o.Perm, a.advice("rm", args[0]))
		}
	}
}
