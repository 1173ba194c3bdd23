AWSTemplateFormatVersion: "2010-09-09"
Description: Runs sandwich-dask every night on AWS Batch (Fargate Spot), from S3 to S3.

Parameters:
  Image:
    Type: String
    Description: The address of the image built from deploy/Dockerfile.
  Bucket:
    Type: String
    Description: The bucket that holds the sources under raw/ and gets the results under smooth/.
  Subnets:
    Type: List<AWS::EC2::Subnet::Id>
    Description: Private subnets that can reach S3, CloudWatch Logs and the image.
  SecurityGroups:
    Type: List<AWS::EC2::SecurityGroup::Id>
    Description: They need outbound rules only.
  Schedule:
    Type: String
    Default: cron(0 2 * * ? *)
    Description: When to run, in UTC.

Resources:
  ComputeEnvironment:
    Type: AWS::Batch::ComputeEnvironment
    Properties:
      Type: MANAGED
      ComputeResources:
        Type: FARGATE_SPOT
        MaxvCpus: 16
        Subnets: !Ref Subnets
        SecurityGroupIds: !Ref SecurityGroups

  Queue:
    Type: AWS::Batch::JobQueue
    Properties:
      Priority: 1
      ComputeEnvironmentOrder:
        - Order: 1
          ComputeEnvironment: !Ref ComputeEnvironment

  JobDefinition:
    Type: AWS::Batch::JobDefinition
    Properties:
      Type: container
      PlatformCapabilities: [FARGATE]
      Parameters:
        date: today
      # Batch never retries an attempt that times out, so this only stops a runaway before the
      # next night's job. Raise it if a job needs longer.
      Timeout:
        AttemptDurationSeconds: 79200
      # Batch retries a failure that no rule matches: the statuses 75, 137 and 143, and a task
      # that failed to start, which has no status.
      RetryStrategy:
        Attempts: 5
        EvaluateOnExit:
          - {OnStatusReason: "Your Spot Task*", Action: RETRY}
          - {OnExitCode: "1", Action: EXIT}
          - {OnExitCode: "2", Action: EXIT}
      ContainerProperties:
        Image: !Ref Image
        Command: [run, /etc/sandwich/nightly.toml, --date, "Ref::date", --memory-limit, 14GiB]
        Environment:
          - Name: SOURCE_ROOT
            Value: !Sub s3://${Bucket}/raw
          - Name: TARGET_ROOT
            Value: !Sub s3://${Bucket}/smooth
        ResourceRequirements:
          - {Type: VCPU, Value: "4"}
          - {Type: MEMORY, Value: "16384"}
        ExecutionRoleArn: !GetAtt ExecutionRole.Arn
        JobRoleArn: !GetAtt JobRole.Arn

  Nightly:
    Type: AWS::Events::Rule
    Properties:
      ScheduleExpression: !Ref Schedule
      Targets:
        - Id: sandwich
          Arn: !Ref Queue
          RoleArn: !GetAtt ScheduleRole.Arn
          BatchParameters:
            JobName: sandwich-nightly
            JobDefinition: !Ref JobDefinition
          # The scheduled time, so that a retry after midnight resumes the same target.
          InputTransformer:
            InputPathsMap:
              time: $.time
            InputTemplate: '{"Parameters": {"date": <time>}}'

  ExecutionRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: ecs-tasks.amazonaws.com}
            Action: sts:AssumeRole
      ManagedPolicyArns:
        - !Sub arn:${AWS::Partition}:iam::aws:policy/service-role/AmazonECSTaskExecutionRolePolicy

  JobRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: ecs-tasks.amazonaws.com}
            Action: sts:AssumeRole
      Policies:
        - PolicyName: storage
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              # Without this, S3 answers 403 and not 404 for a chunk that was never written.
              - Effect: Allow
                Action: s3:ListBucket
                Resource: !Sub arn:${AWS::Partition}:s3:::${Bucket}
              - Effect: Allow
                Action: s3:GetObject
                Resource: !Sub arn:${AWS::Partition}:s3:::${Bucket}/raw/*
              - Effect: Allow
                Action: [s3:GetObject, s3:PutObject, s3:DeleteObject, s3:AbortMultipartUpload]
                Resource: !Sub arn:${AWS::Partition}:s3:::${Bucket}/smooth/*

  ScheduleRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: events.amazonaws.com}
            Action: sts:AssumeRole
      Policies:
        - PolicyName: submit
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: batch:SubmitJob
                Resource: [!Ref Queue, !Ref JobDefinition]

Outputs:
  Queue:
    Description: The queue to submit a backfill to.
    Value: !Ref Queue
  JobDefinition:
    Description: Takes the parameter `date`.
    Value: !Ref JobDefinition
