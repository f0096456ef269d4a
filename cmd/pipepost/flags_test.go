package main

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var update = flag.Bool("update", false, "rewrite testdata/flags.txt")

func eachCommand(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, sub := range cmd.Commands() {
		eachCommand(sub, visit)
	}
}

func TestCommandsAndFlagsMatchTheListing(t *testing.T) {
	var listing strings.Builder
	root := new(app).root()
	root.InitDefaultVersionFlag()
	eachCommand(root, func(cmd *cobra.Command) {
		fmt.Fprintln(&listing, strings.TrimSuffix(cmd.CommandPath(), cmd.Name())+cmd.Use)
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			line := "--" + f.Name
			if f.Shorthand != "" {
				line += ", -" + f.Shorthand
			}
			if value, _ := pflag.UnquoteUsage(f); value != "" {
				line += " " + strings.ToUpper(value)
			}
			if f.DefValue != "" && f.DefValue != "false" {
				line += " = " + f.DefValue
			}
			fmt.Fprintln(&listing, "  "+line)
		})
	})
	if *update {
		require.NoError(t, os.WriteFile("testdata/flags.txt", []byte(listing.String()), 0o644))
	}
	want, err := os.ReadFile("testdata/flags.txt")
	require.NoError(t, err)
	assert.Equal(t, string(want), listing.String(), "if the change is meant, run go test -update")
}

func TestEveryCommandHasAnExampleAndIsInTheReference(t *testing.T) {
	reference, err := os.ReadFile("../../docs/command.md")
	require.NoError(t, err)
	eachCommand(new(app).root(), func(cmd *cobra.Command) {
		assert.Contains(t, cmd.Example, cmd.CommandPath())
		assert.True(t, strings.Contains(string(reference), cmd.Name()), cmd.Name())
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			assert.True(t, strings.Contains(string(reference), "--"+f.Name), "--%s of %s", f.Name, cmd.Name())
		})
	})
}

func TestFlagSyntax(t *testing.T) {
	for text, want := range map[string]int64{"1": 1, "10B": 10, "64k": 64 << 10, "2MB": 2 << 20, "1GiB": 1 << 30, "1T": 1 << 40,
		"": 0, "0": 0, "-1": 0, "K": 0, "1.5M": 0, "1KK": 0, "1iB": 0, "9999999999T": 0} {
		got, err := parseSize(text)
		assert.Equal(t, want, got, text)
		assert.Equal(t, want == 0, err != nil, text)
	}
	for text, want := range map[string]time.Duration{"5": 5 * time.Second, "0.25": 250 * time.Millisecond, "2m": 2 * time.Minute,
		"": 0, "-1": 0, "inf": 0, "soon": 0} {
		got, err := parseDuration(text)
		assert.Equal(t, want, got, text)
		assert.Equal(t, want == 0, err != nil, text)
	}
}
