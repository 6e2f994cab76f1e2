package main

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"strings"
	"sync"
	"time"
)

const (
	namespace = "chaos"
	name      = "chaos"
	// How long the store may take to recover, with no help, once a fault is over.
	patience = 4 * time.Minute
)

type cluster struct {
	lab               string
	replicas          int
	service, password string
	addresses         sync.Map // of pods, by name
}

type status struct {
	Primary       string
	Epoch         int
	ReadyReplicas int
	Conditions    []struct{ Type, Status, Message string }
}

func command(input, program string, arguments ...string) (string, error) {
	var complaints bytes.Buffer
	process := exec.Command(program, arguments...)
	process.Stdin, process.Stderr = strings.NewReader(input), &complaints
	output, err := process.Output()
	if err != nil {
		err = fmt.Errorf("%s %v: %w: %s", program, arguments, err, &complaints)
	}
	return string(output), err
}

func kubectl(arguments ...string) (string, error) {
	return command("", "kubectl", append([]string{"--namespace", namespace}, arguments...)...)
}

func waitFor(what string, attempt func() error) error {
	for deadline := time.Now().Add(patience); ; time.Sleep(time.Second) {
		if err := attempt(); err == nil {
			return nil
		} else if time.Now().After(deadline) {
			return fmt.Errorf("gave up waiting for %s: %w", what, err)
		}
	}
}

func podName(ordinal int) string { return fmt.Sprintf("%s-%d", name, ordinal) }

func (c *cluster) create(durability string) error {
	// A failed run may have left its store, or a node down.
	if err := errors.Join(c.mend(), c.remove()); err != nil {
		return err
	}
	manifest := fmt.Sprintf(`---
{apiVersion: v1, kind: Namespace, metadata: {name: %s}}
---
{apiVersion: replistore.io/v1alpha1, kind: ReplicatedStore, metadata: {name: %s},
 spec: {replicas: %d, durability: %s, storage: {size: 1Gi}}}`, namespace, name, c.replicas, durability)
	if _, err := command(manifest, "kubectl", "apply", "--namespace", namespace, "--filename", "-"); err != nil {
		return err
	}
	if err := waitFor("the store to start", c.isWhole); err != nil {
		return err
	}
	ip, serviceErr := kubectl("get", "service", name+"-rw", "-o", "jsonpath={.spec.clusterIP}")
	encoded, secretErr := kubectl("get", "secret", name+"-auth", "-o", "jsonpath={.data.password}")
	password, err := base64.StdEncoding.DecodeString(encoded)
	c.service, c.password = net.JoinHostPort(ip, "6379"), string(password)
	return errors.Join(serviceErr, secretErr, err)
}

func (c *cluster) remove() error {
	_, err := kubectl("delete", "namespace", namespace, "--ignore-not-found", "--timeout", patience.String())
	return err
}

func (c *cluster) status() (status status, err error) {
	text, err := kubectl("get", "replicatedstore", name, "-o", "jsonpath={.status}")
	if err == nil {
		err = json.Unmarshal([]byte(text), &status)
	}
	return status, err
}

// isWhole also notes where the pods are.
func (c *cluster) isWhole() error {
	status, err := c.status()
	if err != nil {
		return err
	}
	for _, it := range status.Conditions {
		if (it.Type == "Writable" && it.Status != "True") || (it.Type == "Degraded" && it.Status != "False") {
			return errors.New(it.Message)
		}
	}
	if status.ReadyReplicas != c.replicas {
		return fmt.Errorf("%d pods are ready", status.ReadyReplicas)
	}
	pods, err := kubectl("get", "pods", "-o", `jsonpath={range .items[*]}{.metadata.name}={.status.podIP} {end}`)
	for pod := range strings.FieldsSeq(pods) {
		name, ip, _ := strings.Cut(pod, "=")
		c.addresses.Store(name, ip)
	}
	return err
}

func (c *cluster) primaryPortOf(ordinal int) string {
	ip, _ := c.addresses.Load(podName(ordinal))
	if ip == nil || ip == "" {
		return c.service
	}
	return net.JoinHostPort(ip.(string), "6380")
}
