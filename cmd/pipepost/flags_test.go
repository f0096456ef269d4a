package main

import (
	"flag"
	"fmt"
	"io/fs"
	"math"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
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
		"1.5G": 3 << 29, ".5 Ki": 512, "010K": 10 << 10, "9223372036854775807": math.MaxInt64,
		"": 0, "0": 0, "-1": 0, "K": 0, "1.5": 0, "1,5M": 0, "1KK": 0, "1iB": 0, "9999999999T": 0} {
		got, err := parseSize(text)
		assert.Equal(t, want, got, text)
		assert.Equal(t, want == 0, err != nil, text)
	}
	for text, want := range map[string]time.Duration{"5": 5 * time.Second, "0.25": 250 * time.Millisecond, "2m": 2 * time.Minute,
		"1d": 24 * time.Hour, "5min": 5 * time.Minute, "1.5 Hours": 90 * time.Minute, "1w 1d2h 3us": 194*time.Hour + 3*time.Microsecond,
		"": 0, "-1": 0, "-1d": 0, "inf": 0, "soon": 0, "1d5": 0, "1 month": 0, "999999d": 0} {
		got, err := parseDuration(text)
		assert.Equal(t, want, got, text)
		assert.Equal(t, want == 0, err != nil, text)
	}
	for text, want := range map[string]fs.FileMode{"0660": 0o660, "g+rw": 0o660, "a=rw": 0o666, "+rw,o-w": 0o664, "u=rw,g=u,o=": 0o660, "go+rwX-w": 0o644,
		"": 0, "g": 0, "u-w": 0, "g+s": 0, "668": 0} {
		if got, err := parsePerm(text); assert.Equal(t, want == 0, err != nil, text) && err == nil {
			assert.Equal(t, want, got, text)
		}
	}
	assert.Equal(t, mailbox.Unbounded, proctest.Must(parseCapacity("Unbounded")))
	assert.Equal(t, runtime.NumCPU(), proctest.Must(parseJobs("0")))
}
