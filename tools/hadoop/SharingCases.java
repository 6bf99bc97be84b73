// Runs the lines of a table of cases with Hadoop's own shell and client, and prints each answer.
//
// A line is "USER WORDS...". Words that start with a dash go to `hadoop fs`, and the others are the
// calls in `call`. Paths are relative to a fresh directory, which each "# title" line starts.

import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.io.OutputStream;
import java.io.PrintStream;
import java.nio.file.Files;
import java.security.PrivilegedExceptionAction;
import java.util.Arrays;
import java.util.HashMap;
import java.util.Map;
import java.util.UUID;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.FsShell;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.permission.AclEntry;
import org.apache.hadoop.fs.permission.FsAction;
import org.apache.hadoop.fs.permission.FsPermission;
import org.apache.hadoop.ipc.RemoteException;
import org.apache.hadoop.security.UserGroupInformation;

public class SharingCases {
  static final Configuration CONF = new Configuration();
  static final Map<String, UserGroupInformation> USERS = new HashMap<>();
  static Path base;

  public static void main(String[] args) throws Exception {
    PrintStream out = System.out;
    for (String line : Files.readAllLines(java.nio.file.Path.of(args[0]))) {
      if (line.startsWith("  ")) continue;
      out.println(line);
      if (line.startsWith("#")) {
        base = new Path("/sharing-" + UUID.randomUUID());
        run("hdfs -mkdir " + base);
        run("hdfs -chmod 777 " + base);
      } else if (!line.isEmpty()) {
        String answer = run(line).replace(base.toString(), "$BASE");
        answer.lines().filter(it -> !it.isBlank()).forEach(it -> out.println("  " + it.trim().replaceAll("\\s+", " ")));
      }
    }
    System.exit(0);
  }

  static String run(String line) throws Exception {
    String[] words = line.split(" ");
    String[] rest = Arrays.copyOfRange(words, 1, words.length);
    PrivilegedExceptionAction<String> action = () -> {
      FileSystem fs = FileSystem.get(CONF);
      fs.setWorkingDirectory(base);
      try {
        return rest[0].startsWith("-") ? shell(rest) : call(fs, rest);
      } catch (RemoteException refusal) {
        return refusal.getClassName().replaceAll(".*\\.", "");
      } catch (IOException | RuntimeException refusal) {
        return refusal.getClass().getSimpleName();
      }
    };
    return USERS.computeIfAbsent(words[0], UserGroupInformation::createRemoteUser).doAs(action);
  }

  static String shell(String[] words) throws Exception {
    ByteArrayOutputStream printed = new ByteArrayOutputStream();
    System.setOut(new PrintStream(printed));
    int status = new FsShell(CONF).run(words);
    return printed + (status == 0 ? "" : "failed");
  }

  static String call(FileSystem fs, String[] words) throws IOException {
    Path path = new Path(words[1]);
    switch (words[0]) {
      case "mkdirs" -> fs.mkdirs(path, new FsPermission(words[2]));
      case "create" -> fs.create(path, new FsPermission(words[2]), true, 4096, (short) 3, 1 << 20, null).close();
      case "write" -> {
        try (OutputStream file = fs.create(path, true, 4096, (short) 3, 1 << 20)) {
          file.write(new byte[Integer.parseInt(words[2])]);
        }
      }
      case "setAcl" -> fs.setAcl(path, AclEntry.parseAclSpec(words[2], true));
      case "modifyAcl" -> fs.modifyAclEntries(path, AclEntry.parseAclSpec(words[2], true));
      case "removeAcl" -> fs.removeAclEntries(path, AclEntry.parseAclSpec(words[2], false));
      case "setQuota" -> fs.setQuota(path, quota(words[2]), quota(words[3]));
      case "rename" -> {
        return "" + fs.rename(path, new Path(words[2]));
      }
      case "rights" -> {
        StringBuilder rights = new StringBuilder();
        for (FsAction action : FsAction.values()) {
          try {
            fs.access(path, action);
            rights.append(action.SYMBOL).append(' ');
          } catch (org.apache.hadoop.security.AccessControlException denied) {
            continue;
          }
        }
        return rights.toString();
      }
      case "status" -> {
        FileStatus status = fs.getFileStatus(fs.makeQualified(path));
        return status.getPermission() + (status.hasAcl() ? "+ " : " ") + status.getReplication();
      }
      default -> throw new AssertionError("no such call: " + words[0]);
    }
    return "";
  }

  static long quota(String word) {
    return word.equals("keep") ? Long.MAX_VALUE : Long.parseLong(word);
  }
}
